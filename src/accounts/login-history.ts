// What the throttle remembers. Failed logins are counted in memory. The clients that have lately
// logged in are in the store, for restarts and for other nodes; a copy in memory spares most logins
// the read and the write.

import { createHmac, randomBytes } from "node:crypto";
import { BoundedMap } from "../base/bounded-map.ts";
import { errorText } from "../base/errors.ts";
import { DAY_MS } from "../message/dates.ts";
import { KeyValueStore } from "../store/key-value-store.ts";
import type { Foundation, Store } from "../store/store.ts";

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

export class FailedLogins {
  /** Never stored, so a digest is of no use outside this process. */
  private readonly secret = randomBytes(32);
  private readonly counts = new BoundedMap<string, Count>(MAX_COUNTS);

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
    return Math.max(0, this.now() - (this.counts.peek(key)?.newestAt ?? 0));
  }

  /** Says whether the guess repeats an earlier one. */
  add(key: string, guess: string): boolean {
    const earlier = this.counts.peek(key);
    const guesses = new Map(this.recent(key).slice(-MAX_GUESSES));
    const isRepeat = guesses.has(guess);
    guesses.set(guess, this.now());
    const newestAt = earlier && isRepeat ? earlier.newestAt : this.now();
    this.counts.set(key, { ...earlier, guesses, newestAt });
    return isRepeat;
  }

  forget(key: string): void {
    this.counts.delete(key);
  }

  /** The count starts anew. */
  lock(key: string, ms: number): void {
    const count = { guesses: new Map(), newestAt: 0, lockedUntil: this.now() + ms };
    this.counts.set(key, count);
  }

  /** In milliseconds; 0 if it is not locked. */
  lockedFor(key: string): number {
    return Math.max(0, (this.counts.peek(key)?.lockedUntil ?? 0) - this.now());
  }

  /** A time in the future is from before the clock was set back. */
  private recent(key: string): [string, number][] {
    const now = this.now();
    const since = now - this.findtime();
    const guesses = [...(this.counts.peek(key)?.guesses ?? [])];
    return guesses.filter(([, time]) => time > since && time <= now);
  }
}

const KNOWN_MS = 30 * DAY_MS;
const RENEW_AFTER_MS = DAY_MS;
const MAX_COPIED = 10_000;

function keyOf(client: string, account?: string): string {
  return account === undefined ? client : `${client} ${account}`;
}

/** For commands, which have the store alone. */
export async function hasLoggedIn(store: Store, client: string, now: number): Promise<boolean> {
  return (await new KeyValueStore(store, "logged-in").getUnexpired(client, now)) !== undefined;
}

export class KnownClients {
  private readonly stored: KeyValueStore<string>;
  private readonly savedAt = new BoundedMap<string, number>(MAX_COPIED);

  constructor(private readonly dependencies: Omit<Foundation, "config">) {
    this.stored = new KeyValueStore(dependencies.store, "logged-in", dependencies.log);
  }

  /** Call it before `has`. Never throws: without the store, the copy decides. */
  async load(client: string, account: string): Promise<void> {
    try {
      for (const owner of [undefined, account]) {
        const key = keyOf(client, owner);
        if (this.ageOf(key) < KNOWN_MS) continue;
        const entry = await this.stored.getUnexpired(client, this.dependencies.now(), owner);
        if (entry) this.savedAt.set(key, entry.savedAt);
      }
    } catch (error) {
      this.dependencies.log.error({ error: errorText(error) }, "the store failed");
    }
  }

  /** Without `account`: to any. */
  has(client: string, account?: string): boolean {
    return this.ageOf(keyOf(client, account)) < KNOWN_MS;
  }

  add(client: string, account: string): void {
    const now = this.dependencies.now();
    for (const owner of [undefined, account]) {
      const key = keyOf(client, owner);
      if (this.ageOf(key) < RENEW_AFTER_MS) continue;
      this.savedAt.set(key, now);
      this.stored.setInBackground(client, "", { now, lifetime: KNOWN_MS, owner });
    }
  }

  private ageOf(key: string): number {
    return this.dependencies.now() - (this.savedAt.get(key) ?? Number.NEGATIVE_INFINITY);
  }
}
