// What a reader of some format gives to the importer.
import { systemReason } from "../../config/text-file.ts";
import type { UidSpace } from "../../store/imports/sources.ts";
import type { Flags } from "../../store/mail/flags.ts";

export interface SourceMessage extends Flags {
  /** The same in every run, and for no other message of the folder. */
  readonly key: string;
  readonly uid?: number;
  /** Only if it is not the one that follows from the UID. */
  readonly uidl?: string;
}

export interface Content extends Disposable {
  readonly receivedAt: number;
  readonly chunks: Iterable<Buffer> | AsyncIterable<Buffer>;
}

export interface SourceFolder<Message extends SourceMessage = SourceMessage> {
  /** Tells it from the user's other sources, and stays the same if the files are moved. */
  readonly origin: string;
  readonly name: string;
  readonly uids?: UidSpace;
  /** Those with a UID first, in its order. */
  readonly messages: readonly Message[];
  /** Undefined if it has left the folder meanwhile. */
  open(message: Message): Content | undefined;
  /** Where it lies, for a report. */
  locate(message: Message): string;
}

export interface Report {
  /** Something was left behind, so the command will end as a failure. */
  problem(text: string): void;
  note(text: string): void;
  progress(folder: string, done: number, total: number): void;
}

/** One above the highest UID must still fit in 32 bits. */
export function isUid(number: number): boolean {
  return Number.isInteger(number) && number > 0 && number < 2 ** 32 - 1;
}

export function shortKey(identity: string): string {
  return Bun.CryptoHasher.hash("sha256", identity).toString("base64url", 0, 16);
}

/** A keyword is an atom (RFC 3501 §9), so any other character becomes `_`. */
export function toKeywords(words: readonly string[]): string {
  const atoms = words.filter(Boolean).map((word) => word.replace(/[^!-~]|[(){%*"\\\]]/g, "_"));
  return atoms.join(" ");
}

/** Reports a failure, and goes on. */
export function attempt<Result>(
  report: Report,
  place: string,
  work: () => Result,
): Result | undefined {
  try {
    return work();
  } catch (error) {
    report.problem(`${place}: ${systemReason(error)}`);
    return undefined;
  }
}
