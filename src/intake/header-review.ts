import { withoutForgedResults } from "../authenticity/forged-results.ts";
import { isRatingField } from "../junk/rating.ts";
import type { HeaderField } from "../message/header.ts";
import type { Verdict } from "../message/verdict.ts";
import { checkAuthors, checkTrustedAuthors } from "../policy/authors.ts";
import { isFilterNote } from "../queue/filter-note.ts";
import type { Arrival } from "./arrival.ts";
import { readReturned } from "./filter-note.ts";
import { completeSubmission, findLoop } from "./header-rules.ts";
import { isOurs } from "./origin.ts";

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
