import type { X509Certificate } from "node:crypto";
import type { Peer } from "../checker.ts";

/** Only one that an authority of the listener's has signed. */
export function certificateOf({ client }: Peer): X509Certificate | undefined {
  return client?.clientCertificate && client.connection.trustedCertificate();
}

/** Of the certificate and of its public key, by SHA-256, as Postfix writes them. */
export function fingerprintsOf(certificate: X509Certificate): [string, string] {
  const key = certificate.publicKey.export({ type: "spki", format: "der" });
  const hex = new Bun.CryptoHasher("sha256").update(key).digest("hex").toUpperCase();
  return [certificate.fingerprint256, hex.replace(/..(?!$)/g, "$&:")];
}
