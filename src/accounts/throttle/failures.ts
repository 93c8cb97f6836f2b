// Counts of failed logins, in memory. throttle.ts says what is counted, and what follows from it.
import { createHmac, randomBytes } from "node:crypto";

/** Past this, the count that changed longest ago is forgotten. */
const MAX_COUNTS = 30_000;
/** As many as the highest `maxretry` can ask for, over all names. */
const MAX_GUESSES = 300;

interface Count {
  /** When each guess was last made, by its digest. */
  readonly guesses: Map<string, number>;
  /** Of the last guess that was no repeat. */
  readonly newestAt: number;
  readonly lockedUntil?: number;
}

export function setNewest<Value>(
  map: Map<string, Value>,
  key: string,
  value: Value,
  maxSize: number,
): void {
  map.delete(key);
  map.set(key, value);
  if (map.size > maxSize) map.delete(map.keys().next().value ?? "");
}

export class Failures {
  /** Never stored, so a digest is of no use outside this process. */
  private readonly secret = randomBytes(32);
  private readonly counts = new Map<string, Count>();

  constructor(
    private readonly now: () => number,
    private readonly findtime: () => number,
  ) {}

  /** For keys and guesses: of one size, however long a name, and with no password to be read. */
  digest(...parts: (string | undefined)[]): string {
    const hmac = createHmac("sha256", this.secret).update(JSON.stringify(parts));
    return hmac.digest().toString("base64", 0, 12);
  }

  /** How many different guesses there were within `findtime`. */
  count(key: string): number {
    return this.recent(key).length;
  }

  /** Milliseconds since the last guess that was no repeat. */
  quietFor(key: string): number {
    return Math.max(0, this.now() - (this.counts.get(key)?.newestAt ?? 0));
  }

  /** Says whether the guess repeats an earlier one. */
  add(key: string, guess: string): boolean {
    const earlier = this.counts.get(key);
    const guesses = new Map(this.recent(key).slice(-MAX_GUESSES));
    const isRepeat = guesses.has(guess);
    guesses.set(guess, this.now());
    const newestAt = earlier && isRepeat ? earlier.newestAt : this.now();
    setNewest(this.counts, key, { ...earlier, guesses, newestAt }, MAX_COUNTS);
    return isRepeat;
  }

  forget(key: string): void {
    this.counts.delete(key);
  }

  /** The count starts anew. */
  lock(key: string, ms: number): void {
    const count = { guesses: new Map(), newestAt: 0, lockedUntil: this.now() + ms };
    setNewest(this.counts, key, count, MAX_COUNTS);
  }

  /** In milliseconds; 0 if it is not locked. */
  lockedFor(key: string): number {
    return Math.max(0, (this.counts.get(key)?.lockedUntil ?? 0) - this.now());
  }

  /** A time in the future is from before the clock was set back. */
  private recent(key: string): [string, number][] {
    const now = this.now();
    const since = now - this.findtime();
    const guesses = [...(this.counts.get(key)?.guesses ?? [])];
    return guesses.filter(([, time]) => time > since && time <= now);
  }
}
