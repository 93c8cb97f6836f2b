// Our resolver in the shape that mailauth expects, with bounds.
import type { Config } from "../config/schema.ts";
import { DnsError, type Records, type Resolver } from "../dns/resolver.ts";
import { findDkimRecord } from "./dkim-keys.ts";

const MAX_LOOKUPS_PER_CHECK = 100;
const RECORD_TYPES: readonly string[] = ["A", "AAAA", "MX", "TXT", "PTR"];

export type Lookup = (name: string, type: string) => Promise<unknown[]>;

function absent(code: "ENODATA" | "ENOTFOUND"): Error {
  return Object.assign(new Error(code), { code });
}

/**
 * Answers for the DKIM keys that we hold, where `dns` has none or fails. What is published comes
 * first, since a second server for our domain may sign under the same selector.
 */
export function withOwnKeys(config: Config, dns?: Lookup): Lookup {
  const records = new Map<string, Promise<string | undefined>>();
  return async (name, type) => {
    try {
      if (!dns) throw absent("ENOTFOUND");
      return await dns(name, type);
    } catch (error) {
      // A key that cannot be read is reported when we sign.
      const reading = records.get(name) ?? findDkimRecord(config, name).catch(() => undefined);
      records.set(name, reading);
      const record = await reading;
      if (!record) throw error;
      return [[record]];
    }
  };
}

/** The DNS lookups of one message. Past a bound they fail as if the DNS were down. */
export class Lookups implements Disposable {
  private readonly expiry = Promise.withResolvers<undefined>();
  private readonly timer: Timer;
  private expired = false;

  constructor(
    private readonly resolver: Resolver,
    timeLimitMs: number,
  ) {
    this.timer = setTimeout(() => this[Symbol.dispose](), timeLimitMs);
  }

  /** Each check has its own allowance, so that a forger cannot use up the one for the policy. */
  forCheck(): Lookup {
    const answers = new Map<string, Promise<unknown[]>>();
    return (name, type) => {
      const question = `${type} ${name.toLowerCase()}`;
      const known = answers.get(question);
      if (known) return known;
      if (answers.size >= MAX_LOOKUPS_PER_CHECK) {
        return Promise.reject(new DnsError("too many DNS lookups"));
      }
      const answer = this.ask(name, type);
      answers.set(question, answer);
      return answer;
    };
  }

  [Symbol.dispose](): void {
    clearTimeout(this.timer);
    this.expired = true;
    this.expiry.resolve(undefined);
  }

  private async ask(name: string, type: string): Promise<unknown[]> {
    if (!RECORD_TYPES.includes(type)) throw absent("ENODATA");
    const answer = this.expired
      ? undefined
      : await Promise.race([
          this.resolver.resolve(name, type as keyof Records),
          this.expiry.promise,
        ]);
    if (!answer) throw new DnsError("out of time");
    if (answer.records.length === 0) throw absent(answer.exists ? "ENODATA" : "ENOTFOUND");
    return answer.records;
  }
}
