import { errorCode, errorText } from "../log/logger.ts";
import { Connection } from "./connection.ts";
import { ConnectionError } from "./connection-error.ts";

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
