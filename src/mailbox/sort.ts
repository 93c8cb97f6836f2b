// Sorting messages (RFC 5256 §3), with the display keys of RFC 5957.

import type { AddressListEntry } from "../message/address-list.ts";
import { parseHeaderDate } from "../message/dates.ts";
import { decodeHeaderText } from "../message/decoding.ts";
import { toByteString } from "../message/header.ts";
import { type BaseSubject, findBaseSubject } from "../message/threading.ts";
import type { OpenMailbox } from "./mailbox.ts";
import { type Detail, type Message, mostDetail } from "./message.ts";
import type { MessageSet } from "./message-list.ts";
import { sortInSteps } from "./pacing.ts";
import { fold } from "./search/text.ts";

type Value = number | string;

interface SortKey {
  readonly detail: Detail;
  read(message: Message): Value;
}

/** A value is held for each message, so it is kept short. */
const MAX_COMPARED_LENGTH = 250;

/** Text is ordered by the UTF-8 bytes of its folded form (RFC 5051). */
function collate(text: string): string {
  return toByteString(fold(text.slice(0, MAX_COMPARED_LENGTH)));
}

function compareValues(one: Value, other: Value): number {
  if (one === other) return 0;
  return one < other ? -1 : 1;
}

/** In whole seconds, as a client sees it. */
export function arrivalOf({ receivedAt }: Message): number {
  return Math.floor(receivedAt / 1000);
}

/** RFC 5256 §2.2 */
export function sentDateOf(message: Message): number {
  const sent = parseHeaderDate(message.structure.envelope?.date ?? "");
  return sent ? sent.time / 1000 : arrivalOf(message);
}

export function subjectOf({ structure }: Message): BaseSubject {
  const { text, isReply } = findBaseSubject(decodeHeaderText(structure.envelope?.subject ?? ""));
  return { text: collate(text), isReply };
}

function mailboxName(entry: AddressListEntry): string {
  return "group" in entry ? entry.group : entry.local;
}

function displayName(entry: AddressListEntry): string {
  if ("group" in entry) return entry.group;
  if (entry.name && decodeHeaderText(entry.name) !== "") return entry.name;
  return entry.domain ? `${entry.local}@${entry.domain}` : entry.local;
}

function firstAddress(
  field: "from" | "to" | "cc",
  nameOf: (entry: AddressListEntry) => string,
): SortKey {
  return {
    detail: "structure",
    read({ structure }) {
      const entry = structure.envelope?.[field]?.[0];
      return entry ? collate(decodeHeaderText(nameOf(entry))) : "";
    },
  };
}

const KEYS = {
  arrival: { detail: "flags", read: arrivalOf },
  size: { detail: "flags", read: ({ size }) => size },
  date: { detail: "structure", read: sentDateOf },
  subject: { detail: "structure", read: (message) => subjectOf(message).text },
  from: firstAddress("from", mailboxName),
  to: firstAddress("to", mailboxName),
  cc: firstAddress("cc", mailboxName),
  displayFrom: firstAddress("from", displayName),
  displayTo: firstAddress("to", displayName),
} satisfies Record<string, SortKey>;

export type SortProperty = keyof typeof KEYS;

export const SORT_PROPERTIES = Object.keys(KEYS) as SortProperty[];

/** The first decides first. */
export type SortOrder = readonly { readonly property: SortProperty; readonly reverse?: boolean }[];

/** The numbers of the messages. Those that are equal by every key stay in the order of their UIDs. */
export async function sortMessages(
  mailbox: OpenMailbox,
  messages: MessageSet,
  order: SortOrder,
): Promise<number[]> {
  // Named again, a property has nothing left to decide.
  const distinct = order.filter(
    ({ property }, at) => order.findIndex((first) => first.property === property) === at,
  );
  const keys = distinct.map(({ property }): SortKey => KEYS[property]);
  const directions = distinct.map(({ reverse }) => (reverse ? -1 : 1));
  const rows: { number: number; values: Value[] }[] = [];
  for await (const batch of mailbox.read(messages, mostDetail(keys.map((key) => key.detail)))) {
    for (const message of batch) {
      rows.push({ number: message.number, values: keys.map((key) => key.read(message)) });
    }
  }
  const sorted = await sortInSteps(mailbox.user.pacer, rows, (one, other) => {
    for (let at = 0; at < directions.length; at++) {
      const difference = compareValues(one.values[at] as Value, other.values[at] as Value);
      if (difference !== 0) return difference * (directions[at] as number);
    }
    return 0;
  });
  return sorted.map((row) => row.number);
}
