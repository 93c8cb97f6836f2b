// The file of a Unix socket that we listen on.
import { chmodSync, existsSync, lstatSync, readFileSync, rmSync } from "node:fs";

const SOCKET_LIST = "/proc/net/unix";
/** sun_path in sys/un.h, less its NUL, on the system where that is shortest. */
const MAX_PATH_BYTES = 103;

function isInUse(path: string): boolean {
  return existsSync(SOCKET_LIST) && readFileSync(SOCKET_LIST, "utf8").includes(` ${path}\n`);
}

/** Takes the place of a socket that a crash left behind, but of nothing else. */
export function bindSocketFile<Bound>(path: string, bind: () => Bound): Bound {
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
