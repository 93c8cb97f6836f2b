// RFC 3501 §6.2.1
import { bad, type Reply } from "../reply.ts";
import type { Request } from "../state.ts";

export async function startTls({ state, reader, tag }: Request): Promise<Reply | undefined> {
  reader.end();
  if (state.client.connection.tls) return bad("TLS is already active");
  state.output.text(`${tag} OK Begin TLS now\r\n`);
  state.output.flush();
  await state.client.startTls();
  return undefined;
}
