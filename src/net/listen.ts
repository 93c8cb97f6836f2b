import { errorCode } from "../log/logger.ts";
import { Connection } from "./connection.ts";

export interface ListenAddress {
  /** Empty for every address of the machine. */
  readonly host: string;
  readonly port: number;
}

export interface ListeningSocket {
  /** Where it really listens: port 0 asks the system for a free one. */
  readonly address: ListenAddress;
  /** Stops accepting. Open connections go on. */
  stop(): void;
}

export function formatListenAddress({ host, port }: ListenAddress): string {
  return host.includes(":") ? `[${host}]:${port}` : `${host}:${port}`;
}

/** Binds `host`, or for an empty one both IP versions, or IPv4 alone on a machine without IPv6. */
export function bindHost<Bound>(host: string, bind: (hostname: string) => Bound): Bound {
  if (host !== "") return bind(host);
  try {
    return bind("::");
  } catch (error) {
    if (errorCode(error) === "EADDRINUSE" || errorCode(error) === "EACCES") throw error;
    return bind("0.0.0.0");
  }
}

/**
 * Always listens in plain text: a listener's own certificate cannot be replaced, so for implicit
 * TLS `accept` calls `acceptTls` before it awaits anything.
 */
export function listen(
  { host, port }: ListenAddress,
  accept: (connection: Connection) => void,
): ListeningSocket {
  const listener = bindHost(host, (hostname) =>
    Bun.listen<Connection | undefined>({
      hostname,
      port,
      allowHalfOpen: true,
      socket: { ...Connection.plainHandlers, open: (socket) => accept(new Connection(socket)) },
    }),
  );
  return { address: { host, port: listener.port }, stop: () => listener.stop() };
}
