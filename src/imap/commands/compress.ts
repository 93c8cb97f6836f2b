// RFC 4978 §3
import { bad, no, type Reply } from "../reply.ts";
import type { UserRequest } from "../state.ts";

export async function compress({ state, reader, tag }: UserRequest): Promise<Reply | undefined> {
  const algorithm = reader.space().word("an algorithm");
  reader.end();
  if (algorithm !== "DEFLATE") return bad("Only DEFLATE is supported");
  if (state.compression) return no("[COMPRESSIONACTIVE] DEFLATE is already active");

  const { DeflateChannel } = await import("../deflate.ts");
  state.output.text(`${tag} OK Compressing\r\n`);
  state.output.flush();
  state.compression = new DeflateChannel(state.client.connection);
  state.output.channel = state.compression;
  return undefined;
}
