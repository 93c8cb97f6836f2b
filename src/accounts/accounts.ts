import type { Config } from "../config/schema.ts";
import type { UserSettings } from "../config/sections/users.ts";
import type { Logger } from "../log/logger.ts";
import { type Address, addressKey, parseAddressKey } from "../message/address.ts";
import { clientKey } from "../message/ip.ts";
import type { Visit } from "../net/service.ts";
import type { Quota } from "../store/quota/limits.ts";
import { PasswordChecker } from "./passwords.ts";
import { Turns } from "./turns.ts";

export interface Account {
  /** The account's address as an `addressKey`. The store knows it by this name. */
  readonly name: string;
  /** The stored hash, by which `isCurrent` sees that the password has changed. */
  readonly secret: string;
  readonly quota: Quota;
}

export interface Credentials {
  readonly user: string;
  readonly password: string;
  /** SASL's authorization identity. Only the user's own name is allowed. */
  readonly actAs?: string;
}

export type LoginResult =
  | { readonly outcome: "accepted"; readonly account: Account }
  | { readonly outcome: "refused" }
  /** Could not be decided now: the client should try again with the same password. */
  | { readonly outcome: "unavailable" };

interface Dependencies {
  readonly config: () => Config;
  readonly now: () => number;
}

/** An attempt that stood in line for this long is behind a guesser, and is not checked at all. */
const MAX_WAIT_MS = 10_000;

function toAccount(name: string, user: UserSettings): Account {
  const quota = { bytes: user.quota, messages: user.quota_messages };
  return { name, secret: user.password, quota };
}

export class Accounts {
  private readonly passwords: PasswordChecker;
  private readonly attempts = new Map<string, Turns>();

  constructor(private readonly dependencies: Dependencies) {
    this.passwords = new PasswordChecker(dependencies.now);
  }

  async find(address: Address): Promise<Account | undefined> {
    const name = addressKey(address);
    const user = this.dependencies.config().users.get(name);
    return user && toAccount(name, user);
  }

  /** False once the account is removed or has a new password: its connections must then end. */
  async isCurrent({ name, secret }: Account): Promise<boolean> {
    return this.dependencies.config().users.get(name)?.password === secret;
  }

  /**
   * One client's attempts at one name run in turn, and a failure holds the turn for its delay, so
   * opening more connections buys no more guesses.
   */
  async logIn(credentials: Credentials, visit: Visit): Promise<LoginResult> {
    const name = parseAddressKey(credentials.user) ?? "";
    const key = `${clientKey(visit.connection.remoteIp)} ${name}`;
    const turns = this.attempts.get(key) ?? new Turns();
    this.attempts.set(key, turns);
    const queuedAt = performance.now();
    try {
      return await turns.take(async () => {
        if (performance.now() - queuedAt > MAX_WAIT_MS) return { outcome: "unavailable" };
        return this.attempt(name, credentials, visit.log);
      });
    } finally {
      if (turns.length === 0) this.attempts.delete(key);
    }
  }

  private async attempt(name: string, credentials: Credentials, log: Logger): Promise<LoginResult> {
    const { users, login } = this.dependencies.config();
    const user = users.get(name);
    // An unknown name costs a check too, or the time taken would tell which names exist.
    const hash = (user ?? users.values().next().value)?.password;
    // With a random password, so that it is no guess at the password of the hash's owner.
    const password = user ? credentials.password : crypto.randomUUID();
    const started = performance.now();
    const check = hash ? await this.passwords.check(password, hash) : "mismatch";
    if (check === "busy") {
      log.warn("login put off: too many password checks are waiting");
      return { outcome: "unavailable" };
    }

    const actsAsSelf = !credentials.actAs || parseAddressKey(credentials.actAs) === name;
    if (user && check === "match" && actsAsSelf) {
      log.info({ user: name }, "logged in");
      return { outcome: "accepted", account: toAccount(name, user) };
    }
    // An unknown name is not logged: it may be a password typed into the wrong box.
    log.warn({ user: user ? name : "unknown" }, "login failed");
    await Bun.sleep(Math.max(0, login.failure_delay - (performance.now() - started)));
    return { outcome: "refused" };
  }
}
