// The commands that need only the list of messages (RFC 1939 §5, §7).
import type { Entry } from "../maildrop.ts";
import { listing, ok, type Reply } from "../reply.ts";
import type { MaildropRequest } from "../state.ts";

export function stat({ maildrop }: MaildropRequest): Reply {
  const { present } = maildrop;
  return ok(`${present.length} ${present.reduce((total, { size }) => total + size, 0)}`);
}

function describe(
  { maildrop, words: [number] }: MaildropRequest,
  detail: (entry: Entry) => string | number,
): Reply {
  const line = (entry: Entry): string => `${entry.number} ${detail(entry)}`;
  if (number !== undefined) return ok(line(maildrop.find(number)));
  const { present } = maildrop;
  return listing(`${present.length} messages`, present.values().map(line));
}

export function list(request: MaildropRequest): Reply {
  return describe(request, ({ size }) => size);
}

export function uidl(request: MaildropRequest): Reply {
  return describe(request, (entry) => request.maildrop.uidlOf(entry));
}

export function markDeleted({ maildrop, words }: MaildropRequest): Reply {
  maildrop.find(words[0]).deleted = true;
  return ok("It will be deleted at QUIT");
}

export function reset({ maildrop }: MaildropRequest): Reply {
  maildrop.reset();
  return ok("Nothing is marked as deleted");
}
