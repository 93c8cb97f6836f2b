// RFC 5161
import { ok, type Reply } from "../reply.ts";
import type { Extension, UserRequest } from "../state.ts";

const EXTENSIONS: readonly Extension[] = ["CONDSTORE", "IMAP4rev2", "QRESYNC", "UTF8=ACCEPT"];

export function enable({ state, reader }: UserRequest): Reply {
  const words = new Set([reader.space().word("a capability")]);
  while (reader.hasMore()) words.add(reader.word("a capability"));
  reader.end();

  const named = EXTENSIONS.filter((extension) => words.has(extension.toUpperCase()));
  for (const extension of named) state.enabled.add(extension);
  // RFC 7162 §3.2.3
  if (named.includes("QRESYNC")) state.enabled.add("CONDSTORE");
  state.output.untagged(["ENABLED", ...named].join(" "));
  return ok();
}
