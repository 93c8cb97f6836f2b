// The order of SORT (RFC 5256 §3), with the display keys of RFC 5957.
import type { AddressListEntry } from "../../../message/address-list.ts";
import { parseHeaderDate } from "../../../message/dates.ts";
import { decodeHeaderText } from "../../../message/decoding.ts";
import { toByteString } from "../../../message/header.ts";
import { type BaseSubject, findBaseSubject } from "../../../message/threading.ts";
import type { Detail } from "../../../store/mail/message-reads.ts";
import { sortInSteps } from "../../long-work.ts";
import { syntaxError } from "../../reply.ts";
import { mostDetail, readBatches } from "../../selected/batches.ts";
import type { Message } from "../../selected/message.ts";
import type { SelectedRequest } from "../../state.ts";
import type { CommandReader } from "../../syntax/command-reader.ts";
import { toRanges } from "../../syntax/sequence-set.ts";
import { fold } from "../text.ts";

type Value = number | string;

interface SortKey {
  readonly detail: Detail;
  read(message: Message): Value;
}

/** Each key with its direction, 1 or -1. The first decides first. */
export type SortOrder = ReadonlyMap<SortKey, number>;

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

const KEYS = new Map<string, SortKey>([
  ["ARRIVAL", { detail: "flags", read: arrivalOf }],
  ["SIZE", { detail: "flags", read: ({ size }) => size }],
  ["DATE", { detail: "structure", read: sentDateOf }],
  ["SUBJECT", { detail: "structure", read: (message) => subjectOf(message).text }],
  ["FROM", firstAddress("from", mailboxName)],
  ["TO", firstAddress("to", mailboxName)],
  ["CC", firstAddress("cc", mailboxName)],
  ["DISPLAYFROM", firstAddress("from", displayName)],
  ["DISPLAYTO", firstAddress("to", displayName)],
]);

export async function readSortOrder(reader: CommandReader): Promise<SortOrder> {
  const order = new Map<SortKey, number>();
  await reader.list(() => {
    const direction = reader.take("REVERSE ") ? -1 : 1;
    const key = KEYS.get(reader.word("a sort key"));
    if (!key) throw syntaxError("Unknown sort key");
    // Named again, a key has nothing left to decide.
    if (!order.has(key)) order.set(key, direction);
  });
  if (order.size === 0) throw syntaxError("Expected a sort key");
  return order;
}

/** `numbers` ascend, and messages that are equal by every key stay in that order. */
export async function sortMessages(
  { state, view }: Pick<SelectedRequest, "state" | "view">,
  numbers: readonly number[],
  order: SortOrder,
): Promise<number[]> {
  const keys = [...order.keys()];
  const directions = [...order.values()];
  const detail = mostDetail(keys.map((key) => key.detail));
  const rows: { number: number; values: Value[] }[] = [];
  for await (const messages of readBatches(state, view, toRanges(numbers), detail)) {
    for (const message of messages) {
      rows.push({ number: message.number, values: keys.map((key) => key.read(message)) });
    }
  }
  const sorted = await sortInSteps(state.output, rows, (one, other) => {
    for (let at = 0; at < directions.length; at++) {
      const difference = compareValues(one.values[at] as Value, other.values[at] as Value);
      if (difference !== 0) return difference * (directions[at] as number);
    }
    return 0;
  });
  return sorted.map((row) => row.number);
}
