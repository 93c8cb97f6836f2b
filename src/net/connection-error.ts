export type ConnectionFailure =
  "closed" | "timeout" | "line-too-long" | "tls" | "proxy" | "unreachable" | "interrupted";

/** The peer, or the way to it, failed. Expected on the open internet, so never a bug of ours. */
export class ConnectionError extends Error {
  constructor(
    readonly kind: ConnectionFailure,
    message: string,
  ) {
    super(message);
  }
}
