// RFC 3501 §6.4.4
import { ok, type Reply } from "../reply.ts";
import { findMatches } from "../search/find.ts";
import { readCharset, readCriteria } from "../search/keys.ts";
import type { SelectedRequest } from "../state.ts";

export async function search({ state, reader, view, byUid }: SelectedRequest): Promise<Reply> {
  const charset = reader.space().take("CHARSET ") ? await readCharset(reader) : undefined;
  const criterion = await readCriteria(reader, view, charset);
  reader.end();

  const numbers = await findMatches(state, view, criterion);
  const results = byUid ? numbers.map((number) => view.numbering.uidOf(number)) : numbers;
  state.output.untagged(["SEARCH", ...results].join(" "));
  return ok();
}
