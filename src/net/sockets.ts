// Connecting and listening, by TCP or a Unix socket. Both give a Connection.
import { chmodSync, existsSync, lstatSync, readFileSync, rmSync } from "node:fs";
import { errorCode, errorText } from "../base/errors.ts";
import { formatHostAndPort } from "../message/ip.ts";
import { Connection, ConnectionError } from "./connection.ts";

/** An IP address and port, or the path of a Unix socket. Names are resolved by dns/, not here. */
export type Peer = { readonly ip: string; readonly port: number } | { readonly path: string };

export function connect(peer: Peer, timeoutMs: number): Promise<Connection> {
  return new Promise((resolve, reject) => {
    let timedOut = false;
    const timer = setTimeout(() => {
      timedOut = true;
      reject(new ConnectionError("timeout", "timed out"));
    }, timeoutMs);

    const fail = (error: unknown): void => {
      clearTimeout(timer);
      reject(new ConnectionError("unreachable", errorCode(error) ?? errorText(error)));
    };
    const options: Bun.SocketOptions<Connection | undefined> = {
      allowHalfOpen: true,
      socket: {
        ...Connection.plainHandlers,
        connectError: (_, error) => fail(error),
        open(socket): void {
          clearTimeout(timer);
          if (timedOut) socket.terminate();
          else resolve(new Connection(socket));
        },
      },
    };
    const attempt =
      "path" in peer
        ? Bun.connect({ ...options, unix: peer.path })
        : Bun.connect({ ...options, hostname: peer.ip, port: peer.port });
    attempt.catch(fail);
  });
}

const SOCKET_LIST = "/proc/net/unix";
/** sun_path in sys/un.h, less its NUL, on the system where that is shortest. */
const MAX_PATH_BYTES = 103;

function isInUse(path: string): boolean {
  return existsSync(SOCKET_LIST) && readFileSync(SOCKET_LIST, "utf8").includes(` ${path}\n`);
}

/** Takes the place of a socket that a crash left behind, but of nothing else. */
function bindSocketFile<Bound>(path: string, bind: () => Bound): Bound {
  if (Buffer.byteLength(path) > MAX_PATH_BYTES) {
    throw new Error(`the path of a socket can have at most ${MAX_PATH_BYTES} bytes`);
  }
  try {
    const found = lstatSync(path, { throwIfNoEntry: false });
    if (found && !found.isSocket()) throw new Error("a file that is no socket has that name");
    if (found && isInUse(path)) throw new Error("another program is listening there");
    if (found) rmSync(path);
    const bound = bind();
    // The client is another system user. The folder decides who can reach the socket.
    chmodSync(path, 0o666);
    return bound;
  } catch (error) {
    // Without its code, for which the advice would speak of ports.
    throw new Error((error as Error).message, { cause: error });
  }
}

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
  return path ? `unix:${path}` : formatHostAndPort({ host, port });
}

/** Binds `host`, or for an empty one both IP versions, or IPv4 alone on a machine without IPv6. */
function bindHost<Bound>(host: string, bind: (hostname: string) => Bound): Bound {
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
