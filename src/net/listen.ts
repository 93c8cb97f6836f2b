import { errorCode } from "../log/logger.ts";
import { Connection } from "./connection.ts";
import { bindSocketFile } from "./socket-file.ts";

export interface ListenAddress {
  /** Empty for every address of the machine. */
  readonly host: string;
  readonly port: number;
  /** A Unix socket, in place of the host and port. */
  readonly path?: string;
}

export interface ListeningSocket {
  /** Where it really listens: port 0 asks the system for a free one. */
  readonly address: ListenAddress;
  /** Stops accepting. Open connections go on. */
  stop(): void;
}

export function formatListenAddress({ host, port, path }: ListenAddress): string {
  if (path) return `unix:${path}`;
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
  { host, port, path }: ListenAddress,
  accept: (connection: Connection) => void,
): ListeningSocket {
  const options: Bun.SocketOptions<Connection | undefined> = {
    allowHalfOpen: true,
    socket: { ...Connection.plainHandlers, open: (socket) => accept(new Connection(socket)) },
  };
  if (path) {
    const listener = bindSocketFile(path, () => Bun.listen({ ...options, unix: path }));
    return { address: { host, port, path }, stop: () => listener.stop() };
  }
  const listener = bindHost(host, (hostname) => Bun.listen({ ...options, hostname, port }));
  return { address: { host, port: listener.port }, stop: () => listener.stop() };
}
