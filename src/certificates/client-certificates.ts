// The authorities that listeners trust for their clients, and what a client's certificate says.
import type { X509Certificate } from "node:crypto";
import { errorText } from "../base/errors.ts";
import type { Config } from "../config/schema.ts";
import type { ClientCertificateSettings } from "../config/sections/listen.ts";
import { readAuthorities } from "./pem.ts";

const WITHOUT_LOGINS = ["smtp", "lmtp", "http", "https"];

/** As a subject prints them. BoringSSL has no name for the last, and prints its number. */
const LABELS: Record<ClientCertificateSettings["user_field"], string[]> = {
  commonName: ["CN"],
  emailAddress: ["emailAddress"],
  x500UniqueIdentifier: ["x500UniqueIdentifier", "2.5.4.45"],
};

/** Certificates in PEM, by `ca_file` as it is written. */
export async function readClientAuthorities(config: Config): Promise<Map<string, string[]>> {
  const authorities = new Map<string, string[]>();
  for (const [name, listeners = []] of Object.entries(config.listen)) {
    for (const { client_certificate } of listeners) {
      if (!client_certificate) continue;
      try {
        // Restriction lists can ask about the certificate of another server.
        const isForPolicy = name === "smtp" && !client_certificate.required;
        if (WITHOUT_LOGINS.includes(name) && !isForPolicy) {
          throw new Error("nobody logs in on this listener");
        }
        const { ca_file } = client_certificate;
        authorities.set(ca_file, await readAuthorities(config.resolvePath(ca_file)));
      } catch (error) {
        const place = `${config.locate("listen", name)}: listen.${name}.client_certificate`;
        throw new Error(`${place}: ${errorText(error)}`);
      }
    }
  }
  return authorities;
}

/** The user that a certificate names. A field that is missing or given twice names nobody. */
export function userNamedBy(
  certificate: X509Certificate,
  field: ClientCertificateSettings["user_field"],
): string | undefined {
  // Each field has a line, and whatever is special in its value is escaped (RFC 4514 §2.4).
  const values = (certificate.subject ?? "").split(/\n| \+ /).flatMap((line) => {
    const label = line.slice(0, line.indexOf("="));
    return LABELS[field].includes(label) ? [line.slice(label.length + 1)] : [];
  });
  const isEmail = field === "emailAddress" && values.length === 0;
  // RFC 5280 §4.1.2.6: newer certificates have the address among their alternative names only.
  const alternatives = (certificate.subjectAltName ?? "").split(", ");
  if (isEmail) values.push(...alternatives.flatMap((name) => /^email:(.+)/.exec(name)?.[1] ?? []));
  return values.length === 1 ? values[0]?.replace(/\\([,+"<>;=#\\ ])/g, "$1") : undefined;
}
