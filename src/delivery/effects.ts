// What a delivery asks the queue to commit along with it. These only describe: the queue writes
// the bodies (queue/effects.ts), since it may drop a result and ask again.
import type { Permit } from "../policy/sending.ts";
import type { Filing } from "../store/mail/filing.ts";
import type { QueuedMessage } from "../store/queue/entries.ts";
import type { Memory } from "../store/sieve/memories.ts";

/** The first chunk holds the header, and nothing more. */
export type Content = () => AsyncIterable<Buffer> | Iterable<Buffer>;

export interface PlannedFiling extends Filing {
  /** What is filed in place of the message's own body. */
  readonly content?: Content;
}

/** Mail that a delivery causes, such as a redirect or a reply. */
export interface PlannedMail {
  /** For the log. */
  readonly kind: string;
  /** The account whose script causes it. */
  readonly account: string;
  readonly permit: Permit;
  readonly sender: string;
  readonly recipients: readonly string[];
  /** Absent: the message's own body. */
  readonly content?: Content;
  /** How it differs from other mail that we write. */
  readonly details: Partial<QueuedMessage>;
  /** The address of ours that forwards it. */
  readonly forwarder?: string;
  /** It is sent only if this is not remembered yet. */
  readonly once?: Memory;
  /** Filed if other mail has used up the account's limit by the time of the commit. */
  readonly otherwise?: Filing;
}

export interface Note {
  readonly level: "info" | "warn";
  readonly message: string;
  readonly fields: object;
}

export interface PlannedEffects {
  readonly filings?: readonly PlannedFiling[];
  readonly mails?: readonly PlannedMail[];
  readonly memories?: readonly Memory[];
  /** Logged once the result stands. */
  readonly notes?: readonly Note[];
}
