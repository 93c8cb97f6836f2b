// RFC 5465 §3.1
import { MODSEQ_ITEM } from "../fetch/items.ts";
import { type Interests, readInterests } from "../notify/interests.ts";
import { Notifier } from "../notify/notifier.ts";
import { ok, type Reply } from "../reply.ts";
import type { UserRequest } from "../state.ts";

export async function notify(request: UserRequest): Promise<Reply> {
  const { state, reader, user } = request;
  let interests: Interests = { groups: [] };
  let withStatus = false;
  if (!reader.space().take("NONE")) {
    reader.expect("SET");
    withStatus = reader.space().take("STATUS");
    if (withStatus) reader.space();
    interests = await readInterests(request);
  }
  reader.end();

  if (interests.selected?.items.includes(MODSEQ_ITEM)) state.enableCondstore();
  const notifier = new Notifier(state, user, interests);
  await notifier.start(withStatus);
  state.notifier?.close();
  state.notifier = notifier;
  return ok();
}
