// Carries out what the checkers asked for, on a message that is about to be committed.
import type { Logger } from "../log/logger.ts";
import { type Address, formatAddress } from "../message/address.ts";
import type { RecipientDsn } from "../message/dsn-parameters.ts";
import type { Action } from "../policy/checker.ts";
import { misconfigured } from "../routing/lookups.ts";
import { destinationOf } from "../routing/route.ts";
import type { Router } from "../routing/router.ts";
import type { NewEntry, QueuedRecipient } from "../store/queue/entries.ts";
import { RecipientList } from "./recipient-list.ts";

function senderOf({ address }: { address?: Address }): string {
  return address ? formatAddress(address) : "";
}

export function describeAction(action: Action): string {
  if (action.type === "sender") return `sender <${senderOf(action)}>`;
  if ("address" in action) return `${action.type} ${formatAddress(action.address)}`;
  if (action.type === "filter") return `filter ${destinationOf(action)}`;
  if (action.type === "prepend") return `prepend ${action.field.name}`;
  return `${action.type} ${action.reason ?? ""}`.trimEnd();
}

async function findRecipients(
  router: Router,
  given: RecipientList,
  actions: readonly Action[],
): Promise<QueuedRecipient[]> {
  const redirect = actions.findLast(({ type }) => type === "redirect");
  const removed = actions.flatMap((action) => (action.type === "remove" ? action.address : []));
  let list = redirect ? new RecipientList(router) : given;
  if (removed.length > 0) list = await list.without(removed);
  const add = async (address: Address, rule: string, dsn: RecipientDsn): Promise<void> => {
    const expansion = await router.expand(address);
    if ("refusal" in expansion) throw misconfigured(rule, "A rule names an unusable recipient");
    await list.add(address, expansion.addresses, dsn);
  };
  if (redirect?.type === "redirect") {
    await add(redirect.address, redirect.rule, {});
    return list.all;
  }
  for (const action of actions) {
    if (action.type !== "bcc") continue;
    // The sender is not to learn of a copy, but must hear if a recipient's replacement fails.
    const replaces = actions.some(({ type, rule }) => type === "remove" && rule === action.rule);
    const notify = action.notify ?? (replaces ? undefined : []);
    await add(action.address, action.rule, { notify });
  }

  const filter = actions.findLast(({ type }) => type === "filter");
  if (filter?.type !== "filter") return list.all;
  const oneEach = new Map(list.all.map((recipient) => [recipient.address, recipient]));
  const pinned = { destination: destinationOf(filter), filtered: true };
  return [...oneEach.values()].map((recipient) => ({ ...recipient, ...pinned }));
}

/** As in access(5), discard overrides all else, and redirect overrides filter. */
export async function applyActions(
  router: Router,
  entry: Omit<NewEntry, "recipients">,
  recipients: RecipientList,
  actions: readonly Action[],
  log: Logger,
): Promise<NewEntry> {
  if (actions.length === 0) return { ...entry, recipients: recipients.all };
  for (const action of actions) {
    if (action.type === "prepend") continue;
    log.info({ action: describeAction(action), rule: action.rule }, "rule applied");
  }
  if (actions.some(({ type }) => type === "discard")) return { ...entry, recipients: [] };

  const fields = actions.map((action) => (action.type === "prepend" ? action.field.raw : ""));
  const change = actions.findLast(({ type }) => type === "sender");
  const sender = change?.type === "sender" ? senderOf(change) : entry.message.sender;
  return {
    ...entry,
    message: { ...entry.message, sender, trace: fields.join("") + entry.message.trace },
    hold: entry.hold || actions.some(({ type }) => type === "hold"),
    recipients: await findRecipients(router, recipients, actions),
  };
}
