import type { BodyFiles } from "../store/bodies/files.ts";
import type { Delivery } from "./transport.ts";

export type Bodies = Pick<BodyFiles, "stream">;

/** The message as it is handed on, after `fields`, which is a byte string. */
export async function* contentOf(
  bodies: Bodies,
  { message, body, abandon }: Delivery,
  fields = "",
): AsyncGenerator<Buffer> {
  yield Buffer.from(fields + message.trace, "latin1");
  for await (const chunk of bodies.stream(body)) {
    abandon.throwIfAborted();
    yield chunk;
  }
}
