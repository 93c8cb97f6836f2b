// The responses that tell how one picture differs from the one before (RFC 5465 §5).
import type { MetadataVersion } from "../../store/mail/metadata.ts";
import type { ListedMailbox } from "../../store/mail/rights.ts";
import { type StatusItem, sendStatus } from "../commands/status.ts";
import { formatListing, levelsAbove } from "../list/tree.ts";
import { formatMailboxName } from "../mailboxes.ts";
import type { ImapState } from "../state.ts";
import { formatAtomOrString } from "../syntax/strings.ts";
import { isMessageEvent } from "./interests.ts";
import type { Picture } from "./picture.ts";

function sendName(state: ImapState, { tree }: Picture, name: string, oldName?: string): void {
  const attributes = tree.attributesOf(name, "\\NonExistent");
  if (tree.subscriptions.has(name)) attributes.push("\\Subscribed");
  if (tree.mailboxes.get(name)?.rights.includes("r") === false) attributes.push("\\NoAccess");
  const extendedData = oldName && `"OLDNAME" (${formatMailboxName(state, oldName)})`;
  state.output.untagged(`LIST ${formatListing(state, name, attributes, extendedData)}`);
}

function movedWithParent(before: Picture, after: Picture, from: string, to: string): boolean {
  return levelsAbove(from).some((level) => {
    const parent = after.byId.get(before.tree.mailboxes.get(level)?.id ?? 0);
    return parent && parent.path + from.slice(level.length) === to;
  });
}

/** Each name to tell of, with its old name if it was renamed. */
function findChangedNames(before: Picture, after: Picture): Map<string, string | undefined> {
  const names = new Map<string, string | undefined>();
  const isWatched = (name: string): boolean =>
    [before, after].some((picture) => picture.eventsOf(name).includes("MailboxName"));
  const addWithParent = (name: string): void => {
    for (const each of [name, ...levelsAbove(name).slice(-1)]) {
      if (isWatched(each) && !names.has(each)) names.set(each, undefined);
    }
  };
  for (const { id, path } of before.byId.values()) {
    if (!after.byId.has(id)) addWithParent(path);
  }
  for (const { id, path, rights } of after.byId.values()) {
    const old = before.byId.get(id);
    if (!old) {
      addWithParent(path);
    } else if (old.path !== path) {
      const isNews = !movedWithParent(before, after, old.path, path);
      if (isNews && (isWatched(path) || isWatched(old.path))) names.set(path, old.path);
    } else if (old.rights.includes("r") !== rights.includes("r")) {
      if (after.eventsOf(path).length > 0) names.set(path, undefined);
    }
  }
  return names;
}

export function sendNameEvents(state: ImapState, before: Picture, after: Picture): void {
  const names = findChangedNames(before, after);
  for (const name of before.tree.subscriptions.symmetricDifference(after.tree.subscriptions)) {
    const events = [...before.eventsOf(name), ...after.eventsOf(name)];
    if (events.includes("SubscriptionChange") && !names.has(name)) names.set(name, undefined);
  }
  for (const [name, oldName] of names) sendName(state, after, name, oldName);
}

export function sendMetadataEvents(state: ImapState, before: Picture, after: Picture): void {
  const onlyIn = (one: Picture, other: Picture): MetadataVersion[] => {
    const ids = new Set(other.metadata.map(([id]) => id));
    return one.metadata.filter(([id]) => !ids.has(id));
  };
  const responses = new Set<string>();
  for (const [, mailboxId, entry] of [...onlyIn(before, after), ...onlyIn(after, before)]) {
    const name = after.metadataName(mailboxId);
    if (name === undefined || before.metadataName(mailboxId) === undefined) continue;
    responses.add(`METADATA ${formatMailboxName(state, name)} ${formatAtomOrString(entry)}`);
  }
  for (const response of responses) state.output.untagged(response);
}

async function hasLostMessages({ store }: ImapState, old: ListedMailbox): Promise<boolean> {
  const changes = await store.read("readChanges", {
    mailboxId: old.id,
    uidNext: old.uidNext,
    changedAfter: Number.MAX_SAFE_INTEGER,
    expungedAfter: old.highestModseq,
    knownModseqs: [],
  });
  return changes !== undefined && changes.expunged?.length !== 0;
}

export async function sendMessageEvents(
  state: ImapState,
  before: Picture,
  after: Picture,
): Promise<void> {
  for (const mailbox of after.byId.values()) {
    // A mailbox that is new here may have come with messages.
    const old = before.byId.get(mailbox.id) ?? { ...mailbox, uidNext: 1, highestModseq: 1 };
    if (old.highestModseq === mailbox.highestModseq || !mailbox.rights.includes("r")) continue;
    const events = after.eventsOf(mailbox.path);
    if (mailbox.id === state.view?.mailboxId || !events.some(isMessageEvent)) continue;

    const items: StatusItem[] = [];
    const cameOrWent = old.uidNext !== mailbox.uidNext || (await hasLostMessages(state, old));
    if (cameOrWent) items.push("MESSAGES", "UIDNEXT");
    if (events.includes("FlagChange")) items.push("UIDVALIDITY", "UNSEEN");
    if (items.length === 0) continue;
    if (state.enabled.has("CONDSTORE")) items.push("HIGHESTMODSEQ");
    await sendStatus(state, mailbox.path, mailbox, items);
    await state.output.pace();
  }
}

/** What NOTIFY SET itself answers (RFC 5465 §3.1). */
export async function sendFirstPicture(
  state: ImapState,
  picture: Picture,
  withStatus: boolean,
): Promise<void> {
  for (const mailbox of picture.byId.values()) {
    await state.output.pace();
    const events = picture.eventsOf(mailbox.path);
    if (!mailbox.rights.includes("r")) {
      if (events.length > 0) sendName(state, picture, mailbox.path);
    } else if (withStatus && events.some(isMessageEvent) && mailbox.id !== state.view?.mailboxId) {
      const items = ["MESSAGES", "UIDNEXT", "UIDVALIDITY"];
      if (events.includes("FlagChange")) items.push("UNSEEN", "HIGHESTMODSEQ");
      await sendStatus(state, mailbox.path, mailbox, items);
    }
  }
}
