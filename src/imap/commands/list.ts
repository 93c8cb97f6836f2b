// LIST and LSUB (RFC 3501 §6.3.8, §6.3.9), with LIST-EXTENDED (RFC 5258) and LIST-STATUS (RFC 5819).
import { joinPatterns, type ListQuery, readListQuery } from "../list/query.ts";
import {
  formatListing,
  inboxFirst,
  levelsAbove,
  type MailboxTree,
  readTree,
} from "../list/tree.ts";
import { readListPattern } from "../mailboxes.ts";
import { ok, type Reply } from "../reply.ts";
import type { ImapState, UserRequest } from "../state.ts";
import { matchesPattern } from "../syntax/list-pattern.ts";
import { sendStatus } from "./status.ts";

async function findMatching(
  { output }: ImapState,
  patterns: readonly string[],
  names: Iterable<string>,
): Promise<Set<string>> {
  const matching = new Set<string>();
  for (const name of new Set(names)) {
    for (const pattern of patterns) {
      await output.pace();
      if (!matchesPattern(name === "INBOX" ? pattern.toUpperCase() : pattern, name)) continue;
      matching.add(name);
      break;
    }
  }
  return matching;
}

function applyFilters({ filters }: ListQuery, tree: MailboxTree): string[] {
  const names = filters.includes("SUBSCRIBED")
    ? [...tree.subscriptions]
    : [...tree.mailboxes.keys(), ...tree.parents];
  if (!filters.includes("SPECIAL-USE")) return names;
  return names.filter((name) => tree.mailboxes.get(name)?.specialUse);
}

export async function list(request: UserRequest): Promise<Reply> {
  const { state, user } = request;
  const query = await readListQuery(request);
  if (query.patterns.length === 0) {
    state.output.untagged(`LIST ${formatListing(state, "", ["\\Noselect"])}`);
    return ok();
  }

  if (query.statusItems?.includes("HIGHESTMODSEQ")) state.enableCondstore();
  const tree = await readTree(state, user);
  const filtered = applyFilters(query, tree);
  const matching = await findMatching(state, query.patterns, filtered);
  // RFC 5258 §3.5: a level is listed for the sake of those below it only if they are not.
  const nested = query.recursive ? filtered : [];
  const aboveUnlisted = nested.filter((name) => !matching.has(name)).flatMap(levelsAbove);
  const standIns = await findMatching(state, query.patterns, aboveUnlisted);
  const withChildInfo = new Set(nested.flatMap(levelsAbove));
  const childInfo = `"CHILDINFO" (${query.filters.map((filter) => `"${filter}"`).join(" ")})`;
  const ifMissing =
    query.extended || state.enabled.has("IMAP4rev2") ? "\\NonExistent" : "\\Noselect";

  for (const name of inboxFirst([...matching, ...standIns])) {
    const attributes = tree.attributesOf(name, ifMissing);
    if (query.showsSubscribed && tree.subscriptions.has(name)) attributes.push("\\Subscribed");
    const extendedData = withChildInfo.has(name) ? childInfo : undefined;
    state.output.untagged(`LIST ${formatListing(state, name, attributes, extendedData)}`);
    const mailbox = tree.mailboxes.get(name);
    if (query.statusItems && matching.has(name) && mailbox?.rights.includes("r")) {
      await sendStatus(state, name, mailbox, query.statusItems);
    }
    await state.output.pace();
  }
  return ok();
}

export async function lsub({ state, reader, user }: UserRequest): Promise<Reply> {
  const reference = await readListPattern(state, reader.space());
  const patterns = joinPatterns(reference, [await readListPattern(state, reader.space())]);
  reader.end();

  const { subscriptions, mailboxes } = await readTree(state, user);
  const matching = await findMatching(state, patterns, subscriptions);
  // Where "%" stops above a subscription, that level stands in for it.
  const nested = patterns[0]?.includes("%") ? [...subscriptions] : [];
  const aboveUnlisted = nested.filter((name) => !matching.has(name)).flatMap(levelsAbove);
  const standIns = await findMatching(state, patterns, aboveUnlisted);
  for (const name of inboxFirst([...matching, ...standIns])) {
    const attribute = matching.has(name) ? mailboxes.get(name)?.specialUse : "\\Noselect";
    state.output.untagged(`LSUB ${formatListing(state, name, attribute ? [attribute] : [])}`);
    await state.output.pace();
  }
  return ok();
}
