import { parseAddressKey } from "../message/address.ts";
import {
  fieldValues,
  foldField,
  formatDate,
  fromByteString,
  type HeaderField,
  makeField,
} from "../message/header.ts";
import { type Verdict, verdict } from "../message/verdict.ts";
import type { QueuedRecipient } from "../store/queue/entries.ts";

/** RFC 5321 §6.3 asks for at least 100. */
const MAX_HOPS = 100;

export function findLoop(
  fields: readonly HeaderField[],
  recipients: readonly QueuedRecipient[],
): Verdict | undefined {
  if (fields.filter(({ name }) => name === "received").length >= MAX_HOPS) {
    return verdict(554, "5.4.6", "Mail loop: too many Received fields", "hop count");
  }
  // RFC 9228 §4. If it is new to even one recipient it is taken, as one reply must do for all.
  const served = new Set(
    fieldValues(fields, "delivered-to").map((value) =>
      parseAddressKey(fromByteString(value).replace(/^<|>$/g, "")),
    ),
  );
  if (served.size > 0 && recipients.every(({ address }) => served.has(parseAddressKey(address)))) {
    return verdict(554, "5.4.6", "Mail loop: already delivered to this recipient", "Delivered-To");
  }
  return undefined;
}

/** What a submission server does for a mail program (RFC 6409 §8). */
export function completeSubmission(
  fields: readonly HeaderField[],
  { author, hostname, now }: { author: string; hostname: string; now: number },
): HeaderField[] {
  // A Bcc left in would show every recipient the hidden ones (RFC 5322 §3.6.3).
  const kept = fields.filter(({ name }) => name !== "bcc" && name !== "resent-bcc").map(foldField);
  const lacks = (wanted: string): boolean => !fields.some(({ name }) => name === wanted);
  if (lacks("from")) kept.push(makeField("From", `<${author}>`));
  if (lacks("date")) kept.push(makeField("Date", formatDate(now)));
  if (lacks("message-id")) {
    kept.push(makeField("Message-ID", `<${crypto.randomUUID()}@${hostname}>`));
  }
  return kept;
}
