// Counts each client's failed logins, in memory.
import { createHmac, randomBytes } from "node:crypto";

/** Past this, the client that was heard of longest ago is forgotten. */
const MAX_ENTRIES = 10_000;
/** As many as `maxretry` can ask for. */
const MAX_STRIKES = 100;

export interface Guess {
  /** The account's name, or else what the client gave. */
  readonly name: string;
  /** Absent where the mechanism does not show it, as in SCRAM. */
  readonly password?: string;
}

function setNewest<Value>(map: Map<string, Value>, key: string, value: Value): void {
  map.delete(key);
  map.set(key, value);
  if (map.size > MAX_ENTRIES) map.delete(map.keys().next().value ?? "");
}

export class Strikes {
  /** Never stored, so a digest is of no use outside this process. */
  private readonly key = randomBytes(32);
  /** For each client, when each of its guesses was last made. */
  private readonly clients = new Map<string, Map<string, number>>();
  private readonly logins = new Map<string, true>();

  noteLogin(client: string, name: string): void {
    setNewest(this.logins, `${client} ${name}`, true);
  }

  /** Gives the number of different guesses since `since`, and whether this was one already. */
  add(client: string, guess: Guess, now: number, since: number): { count: number; isNew: boolean } {
    const earlier = [...(this.clients.get(client) ?? [])].filter(([, time]) => time > since);
    const guesses = new Map(earlier.slice(-MAX_STRIKES));
    const digest = this.digestOf(client, guess);
    const isNew = !guesses.has(digest);
    setNewest(this.clients, client, guesses.set(digest, now));
    return { count: guesses.size, isNew };
  }

  forget(client: string): void {
    this.clients.delete(client);
  }

  /**
   * With the name in it, one password tried on many names counts for each. SCRAM proofs never
   * repeat, so they pass for one stale password only where that user has logged in before.
   */
  private digestOf(client: string, { name, password }: Guess): string {
    if (password === undefined && !this.logins.has(`${client} ${name}`)) return crypto.randomUUID();
    const hmac = createHmac("sha256", this.key).update(JSON.stringify([name, password]));
    return hmac.digest().toString("base64", 0, 12);
  }
}
