// LIST and LSUB (RFC 3501 §6.3.8, §6.3.9), with CHILDREN (RFC 3348) and SPECIAL-USE (RFC 6154).
import { formatMailboxName, readListPattern } from "../mailboxes.ts";
import { ok, type Reply, syntaxError } from "../reply.ts";
import type { ImapState, UserRequest } from "../state.ts";
import type { CommandReader } from "../syntax/command-reader.ts";
import { matchesPattern } from "../syntax/list-pattern.ts";
import { normalizeInbox } from "../syntax/mailbox-name.ts";

function levelsAbove(name: string): string[] {
  return Array.from(name.matchAll(/\//g), ({ index }) => name.slice(0, index));
}

function inboxFirst(names: Iterable<string>): string[] {
  const sorted = [...new Set(names)].sort();
  return [
    ...sorted.filter((name) => name === "INBOX"),
    ...sorted.filter((name) => name !== "INBOX"),
  ];
}

function isListed(pattern: string, name: string): boolean {
  return matchesPattern(name === "INBOX" ? pattern.toUpperCase() : pattern, name);
}

/** Joins them into one pattern. An empty pattern stays empty. */
async function readReferenceAndPattern(request: UserRequest): Promise<string> {
  const reference = await readListPattern(request);
  const pattern = await readListPattern(request);
  return pattern && normalizeInbox(reference + pattern);
}

function readOptions(reader: CommandReader, known: readonly string[]): Promise<string[]> {
  return reader.list(() => {
    const option = reader.word("a LIST option");
    if (!known.includes(option)) throw syntaxError("Unknown LIST option");
    return option;
  });
}

function sendName({ output }: ImapState, verb: string, name: string, attributes: string[]): void {
  output.untagged(`${verb} (${attributes.join(" ")}) "/" ${formatMailboxName(name)}`);
}

export async function list(request: UserRequest): Promise<Reply> {
  const { state, reader, user } = request;
  const filters = reader.nextIs("(") ? await readOptions(reader, ["SPECIAL-USE"]) : [];
  const pattern = await readReferenceAndPattern(request);
  if (reader.hasMore()) {
    reader.expect("RETURN");
    // Both are returned unasked.
    await readOptions(reader.space(), ["SPECIAL-USE", "CHILDREN"]);
  }
  reader.end();
  if (pattern === "") {
    sendName(state, "LIST", "", ["\\Noselect"]);
    return ok();
  }

  const all = await state.store.read("listMailboxes", user.accountId);
  const mailboxes = new Map(all.map((mailbox) => [mailbox.name, mailbox]));
  const parents = new Set(all.flatMap(({ name }) => levelsAbove(name)));
  for (const name of inboxFirst([...mailboxes.keys(), ...parents])) {
    await state.output.pace();
    const mailbox = mailboxes.get(name);
    if (filters.includes("SPECIAL-USE") && !mailbox?.specialUse) continue;
    if (!isListed(pattern, name)) continue;
    const attributes = mailbox ? [] : ["\\Noselect"];
    attributes.push(parents.has(name) ? "\\HasChildren" : "\\HasNoChildren");
    if (mailbox?.specialUse) attributes.push(mailbox.specialUse);
    sendName(state, "LIST", name, attributes);
  }
  return ok();
}

export async function lsub(request: UserRequest): Promise<Reply> {
  const { state, reader, user } = request;
  const pattern = await readReferenceAndPattern(request);
  reader.end();

  const subscribed = new Set(await state.store.read("listSubscriptions", user.accountId));
  const mailboxes = await state.store.read("listMailboxes", user.accountId);
  const uses = new Map(mailboxes.map(({ name, specialUse }) => [name, specialUse]));
  // Where "%" stops above a subscription, that level stands in for it.
  const candidates = [...subscribed];
  for (const name of subscribed) {
    await state.output.pace();
    if (!isListed(pattern, name) && pattern.includes("%")) candidates.push(...levelsAbove(name));
  }
  for (const name of inboxFirst(candidates)) {
    await state.output.pace();
    if (!isListed(pattern, name)) continue;
    const attribute = subscribed.has(name) ? uses.get(name) : "\\Noselect";
    sendName(state, "LSUB", name, attribute ? [attribute] : []);
  }
  return ok();
}
