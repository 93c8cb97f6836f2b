// RFC 2177
import { bad, Farewell, ok, type Reply } from "../reply.ts";
import type { UserRequest } from "../state.ts";
import { readLineWhilePushing } from "../waiting.ts";

const MAX_LINE_LENGTH = 1024;

export async function idle({ state, reader }: UserRequest): Promise<Reply> {
  reader.end();
  state.output.prompt("Idling");
  const line = (await readLineWhilePushing(state, MAX_LINE_LENGTH, true))?.toString("latin1");
  if (line === undefined || line.trim().toUpperCase() === "DONE") return ok();
  // Its bytes would be read as commands.
  if (line.endsWith("+}")) throw new Farewell("Expected DONE");
  return bad("Expected DONE");
}
