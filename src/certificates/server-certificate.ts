import { constants, createPrivateKey, X509Certificate } from "node:crypto";
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { createSecureContext } from "node:tls";
import type { Config } from "../config/schema.ts";
import type { ListenerSettings } from "../config/sections/listen.ts";
import { errorText } from "../log/logger.ts";
import { ConnectionError } from "../net/connection-error.ts";
import { readOrCreatePrivateFile } from "../store/private-files.ts";
import { readClientAuthorities } from "./client-certificates.ts";

export class CertificateError extends Error {}

export interface ServerCertificate {
  /** For `Connection.acceptTls`. */
  context(listener: ListenerSettings): unknown;
}

async function readPem<Parsed>(
  path: string,
  parse: (pem: string) => Parsed,
  expected: string,
): Promise<{ pem: string; parsed: Parsed }> {
  const pem = await readFile(path, "utf8").catch((error: unknown) => {
    throw new CertificateError(`cannot read ${path}: ${errorText(error)}`);
  });
  try {
    return { pem, parsed: parse(pem) };
  } catch {
    throw new CertificateError(`${path} does not hold ${expected} in PEM form`);
  }
}

async function readConfigured(certPath: string, keyPath: string): Promise<[string, string]> {
  const cert = await readPem(certPath, (pem) => new X509Certificate(pem), "a certificate");
  const key = await readPem(keyPath, createPrivateKey, "a private key without a passphrase");
  if (!cert.parsed.checkPrivateKey(key.parsed)) {
    throw new CertificateError(`${keyPath} is not the key of the first certificate in ${certPath}`);
  }
  return [cert.pem, key.pem];
}

async function readSelfSigned(config: Config, now: number): Promise<[string, string]> {
  const path = join(config.data_dir, "tls", `${config.hostname}.self-signed.pem`);
  const pem = await readOrCreatePrivateFile(path, async () => {
    const { makeSelfSigned } = await import("./self-signed.ts");
    return makeSelfSigned(config.hostname, now);
  });
  return [pem, pem];
}

/** The certificate of `[tls]`, or else a self-signed one that is made once and kept. */
export async function loadCertificate(config: Config, now: number): Promise<ServerCertificate> {
  const { cert: certPath, key: keyPath } = config.tls;
  const [cert, key] =
    certPath && keyPath
      ? await readConfigured(config.resolvePath(certPath), config.resolvePath(keyPath))
      : await readSelfSigned(config, now);
  const make = (secureOptions: number, ca?: string[]): unknown =>
    createSecureContext({ cert, key, ca, minVersion: "TLSv1.2", secureOptions }).context;
  const withTickets = make(0);
  const withoutTickets = make(constants.SSL_OP_NO_TICKET);
  // Without tickets, so that a client's certificate is judged anew on every connection.
  const byAuthority = new Map<string, unknown>();
  for (const [file, ca] of await readClientAuthorities(config)) {
    byAuthority.set(file, make(constants.SSL_OP_NO_TICKET, ca));
  }
  return {
    context({ session_tickets, client_certificate }: ListenerSettings): unknown {
      if (!client_certificate) return session_tickets ? withTickets : withoutTickets;
      const context = byAuthority.get(client_certificate.ca_file);
      // A connection can outlive its listener. Any other context would trust the public roots.
      if (!context) throw new ConnectionError("tls", "this listener has been removed");
      return context;
    },
  };
}
