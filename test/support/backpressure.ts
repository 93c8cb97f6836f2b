import { spyOn } from "bun:test";
import { Connection } from "../../src/net/connection.ts";
import { eventually } from "./wait.ts";
import type { Wire } from "./wire.ts";

/**
 * Sends a command, reads nothing of the answer, and returns how many bytes the server queued.
 * `sameWork` is that of a client that does read. It stands in for a clock: begun later, it ends after
 * the first would have, were the server to go on regardless.
 */
export async function bytesQueuedFor(slow: Wire, command: string, sameWork: () => Promise<void>) {
  let connection: Connection | undefined;
  let bytes = 0;
  const { write } = Connection.prototype;
  using _ = spyOn(Connection.prototype, "write").mockImplementation(function (data) {
    connection ??= this;
    if (this === connection) bytes += data.length;
    write.call(this, data);
  });
  slow.socket.pause();
  slow.write(`${command}\r\n`);
  await eventually(() => connection, "the answer to begin");
  await sameWork();
  return bytes;
}
