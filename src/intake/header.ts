// The header of a message on its way in: its review, and our Received field.

import { withoutForgedResults } from "../authenticity/forged-results.ts";
import { isRatingField } from "../junk/rating.ts";
import { formatAddressLiteral, isAscii, parseAddressKey } from "../message/address.ts";
import { newMessageId } from "../message/compose.ts";
import {
  fieldValues,
  foldField,
  formatDate,
  fromByteString,
  type HeaderField,
  makeField,
  toByteString,
} from "../message/header.ts";
import { type Verdict, verdict } from "../message/verdict.ts";
import { checkAuthors, checkTrustedAuthors } from "../policy/authors.ts";
import { isFilterNote, readReturned } from "../queue/filter-note.ts";
import type { QueuedRecipient } from "../store/queue/entries.ts";
import { type Arrival, isOurs, type Origin } from "./arrival.ts";

/** RFC 5321 §6.3 asks for at least 100. */
const MAX_HOPS = 100;

function findLoop(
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
function completeSubmission(
  fields: readonly HeaderField[],
  { author, hostname, now }: { author: string; hostname: string; now: number },
): HeaderField[] {
  // A Bcc left in would show every recipient the hidden ones (RFC 5322 §3.6.3).
  const kept = fields.filter(({ name }) => name !== "bcc" && name !== "resent-bcc").map(foldField);
  const lacks = (wanted: string): boolean => !fields.some(({ name }) => name === wanted);
  if (lacks("from")) kept.push(makeField("From", `<${author}>`));
  if (lacks("date")) kept.push(makeField("Date", formatDate(now)));
  if (lacks("message-id")) kept.push(makeField("Message-ID", `<${newMessageId(hostname)}>`));
  return kept;
}

/** The fields to store in place of those that came, or the reason to refuse the message. */
export async function reviewHeader(
  arrival: Arrival,
  original: readonly HeaderField[],
): Promise<HeaderField[] | Verdict> {
  const { config, router, now } = arrival.dependencies;
  const { hostname } = config();
  const { account } = arrival.origin;
  const loop = findLoop(original, arrival.recipients.all);
  if (loop) return loop;

  arrival.returned = readReturned(original, arrival.origin, config());
  if (arrival.returned) return arrival.returned.fields;
  // Final delivery writes the one true Return-Path (RFC 5321 §4.4).
  const given = original.filter((field) => field.name !== "return-path" && !isFilterNote(field));
  // The server in front may share our name, and has itself removed the results that were forged.
  if (arrival.origin.byLmtp) return given;
  const fields = withoutForgedResults(given, hostname).filter(
    (field) => arrival.origin.trusted || !isRatingField(field),
  );
  if (!isOurs(arrival.origin)) return fields;

  const author = arrival.sender || (account?.name ?? `MAILER-DAEMON@${hostname}`);
  const completed = completeSubmission(fields, { author, hostname, now: now() });
  const refusal = account && (await checkAuthors(completed, account, router));
  const isMachine = !account && !arrival.origin.reinjected;
  const ambiguity = isMachine ? checkTrustedAuthors(completed, router) : undefined;
  return refusal ?? ambiguity ?? router.rewriter.canonicalHeader(completed);
}

/** RFC 3848, RFC 6531 §3.7.3 */
export function protocolName(origin: Origin, smtpUtf8: boolean): string {
  if (origin.byHttp) return "HTTP";
  if (!origin.extended) return "SMTP";
  const [plain, utf8] = origin.byLmtp ? ["LMTP", "UTF8LMTP"] : ["ESMTP", "UTF8SMTP"];
  return `${smtpUtf8 ? utf8 : plain}${origin.tls ? "S" : ""}${origin.account ? "A" : ""}`;
}

/** The Received field of RFC 5321 §4.4, as a byte string. */
export function receivedField(arrival: Arrival, smtpUtf8: boolean, now: number): string {
  const { origin, accepted } = arrival;
  const { queueId } = arrival.mail;
  const { hostname } = arrival.dependencies.config();
  if (origin.uid !== undefined) {
    const by = `by ${hostname} (Pillarbox, from userid ${origin.uid})`;
    return `Received: ${by}\r\n\tid ${queueId}; ${formatDate(now)}\r\n`;
  }
  // The client chose this name, so nothing of it may read as the field's own syntax.
  const helo = origin.helo.replace(/[^\w.:[\]-]/g, "_");
  // A client on a Unix socket has no address.
  const address = origin.ip && ` (${formatAddressLiteral(origin.ip)})`;
  const lines = [`Received: from ${helo}${address}`];
  if (origin.tls) lines.push(`(using ${origin.tls.version} with cipher ${origin.tls.cipher})`);
  lines.push(`by ${hostname} (Pillarbox) with ${protocolName(origin, smtpUtf8)} id ${queueId}`);
  // Named only if it is the only one: more would give away a Bcc (RFC 5321 §7.2).
  const recipient = accepted.length === 1 ? accepted.find(isAscii) : undefined;
  if (recipient) lines.push(`for <${recipient}>`);
  return toByteString(`${lines.join("\r\n\t")};\r\n\t${formatDate(now)}\r\n`);
}
