// What the queue is built from, and the ids and names that its mail goes by.

import { randomInt } from "node:crypto";
import type { Config } from "../config/schema.ts";
import type { Transports } from "../delivery/transports.ts";
import type { Counters } from "../log/counters.ts";
import type { Logger } from "../log/logger.ts";
import type { Permit, SendingPolicy } from "../policy/sending.ts";
import type { Router } from "../routing/router.ts";
import type { BodyWriter } from "../store/bodies/files.ts";
import type { NewEntry } from "../store/queue/entries.ts";
import type { ListedMessage } from "../store/queue/reads.ts";
import type { Store } from "../store/store.ts";
import type { Tables } from "../tables/tables.ts";

/** Mail that the server itself writes. */
export interface OwnMail {
  readonly permit: Permit;
  /** Empty for the null sender. */
  readonly sender: string;
  readonly recipients: readonly string[];
  /** With CRLF line ends. */
  readonly content: AsyncIterable<Buffer> | Iterable<Buffer>;
}

export interface QueueDependencies {
  readonly config: () => Config;
  readonly store: Store;
  readonly tables: Tables;
  readonly router: Router;
  readonly sending: SendingPolicy;
  readonly transports: Transports;
  /** From intake/. Commits nothing, so the entry can be part of the caller's transaction. */
  readonly prepareOwnMail: (mail: OwnMail, writer: BodyWriter) => Promise<NewEntry>;
  readonly counters: Counters;
  readonly log: Logger;
  readonly now: () => number;
}

/** Sorts by time of arrival, and is short enough to read out. */
export function newQueueId(now: number): string {
  const time = Math.max(0, now).toString(36).padStart(9, "0");
  const random = randomInt(36 ** 7)
    .toString(36)
    .padStart(7, "0");
  return (time + random).toUpperCase();
}

/** The queue in which Postfix would have it. */
export function queueName({ recipients, held }: ListedMessage): string {
  if (held) return "hold";
  if (recipients.some(({ active }) => active)) return "active";
  return recipients.some(({ attempts }) => attempts > 0) ? "deferred" : "incoming";
}

/** Each step is a commit, so that new mail is taken between them however long the backlog is. */
const RECIPIENTS_PER_STEP = 500;

/** Makes the waiting mail due now, all or one domain's, and returns for how many recipients. */
export async function flushQueue(store: Store, domain?: string): Promise<number> {
  let total = 0;
  let after: string | undefined = "";
  while (after !== undefined) {
    const step: { recipients: number; last?: string } = await store.write("flushStep", {
      domain,
      after,
      limit: RECIPIENTS_PER_STEP,
    });
    total += step.recipients;
    after = step.last;
  }
  return total;
}
