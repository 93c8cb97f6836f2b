// What ties a login to one TLS connection, so that nobody in the middle can pass it on (RFC 5056).
import { createHash, type X509Certificate } from "node:crypto";

interface TlsSocket {
  exportKeyingMaterial(length: number, label: string, context: Buffer): Buffer;
  getX509Certificate(): X509Certificate | undefined;
}

/** For the server's end of TLS 1.3. Undefined for a type that it does not have. */
export function channelBinding(socket: TlsSocket, type: string): Buffer | undefined {
  if (type === "tls-exporter") {
    // RFC 9266 §2
    return socket.exportKeyingMaterial(32, "EXPORTER-Channel-Binding", Buffer.alloc(0));
  }
  const certificate = type === "tls-server-end-point" ? socket.getX509Certificate() : undefined;
  if (!certificate) return undefined;
  // RFC 5929 §4.1: by the hash of the certificate's own signature, and at least SHA-256.
  const [algorithm = "sha256"] = /sha(?:384|512)/i.exec(certificate.signatureAlgorithm ?? "") ?? [];
  return createHash(algorithm).update(certificate.raw).digest();
}
