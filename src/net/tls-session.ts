// What a finished TLS handshake says about the peer.
import { createHash, X509Certificate } from "node:crypto";
import type { PeerChain, Socket } from "bun";
import { errorCode } from "../base/errors.ts";

export interface TlsSession {
  readonly version: string;
  readonly cipher: string;
  /** Why the peer's certificate is not to be trusted. Absent if it is. */
  readonly certificateProblem?: string;
}

/** What a server has shown in the handshake. */
export interface PeerCertificates {
  /** Its own certificate first, then each one's issuer. */
  readonly chain: readonly X509Certificate[];
  /** Why no trusted authority stands behind it. Whose name it bears is not considered. */
  readonly chainProblem?: string;
}

type TlsSocket = Omit<Socket<unknown>, "reload" | "upgradeTLS" | "listener">;

const MAX_CHAIN_LENGTH = 10;

/** `success` and `error` are those of the `handshake` handler. */
export function readSession(socket: TlsSocket, success: boolean, error: Error | null): TlsSession {
  // `success` is true for an untrusted chain too; only `authorized` tells.
  const isTrusted = success && socket.authorized;
  const problem = socket.getAuthorizationError() ?? error;
  return {
    version: socket.getTLSVersion(),
    cipher: socket.getCipher().name,
    certificateProblem: isTrusted ? undefined : (problem?.message ?? "not trusted"),
  };
}

export function readPeerCertificates(
  socket: TlsSocket,
  session: TlsSession | undefined,
): PeerCertificates {
  const chain: X509Certificate[] = [];
  let next: PeerChain | undefined = socket.getPeerCertificate(false);
  while (next?.raw && chain.length < MAX_CHAIN_LENGTH) {
    chain.push(new X509Certificate(next.raw));
    next = next.issuerCertificate === next ? undefined : next.issuerCertificate;
  }
  // The name is looked at last, so this code means that all else is in order.
  const isOtherName = errorCode(socket.getAuthorizationError()) === "ERR_TLS_CERT_ALTNAME_INVALID";
  return { chain, chainProblem: isOtherName ? undefined : session?.certificateProblem };
}

/**
 * What ties a login to this connection, so that nobody in the middle can pass it on (RFC 5056). For
 * the server's end of TLS 1.3. Undefined for a type that it does not have.
 */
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
