import type { Config } from "../config/schema.ts";
import type { BodyFiles } from "../store/bodies/files.ts";
import type { Delivery } from "./transport.ts";

export type Bodies = Pick<BodyFiles, "stream">;

/** What the transports need that do not speak SMTP. */
export interface LocalDependencies {
  readonly config: () => Config;
  readonly store: { readonly bodies: Bodies };
  readonly now: () => number;
}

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
