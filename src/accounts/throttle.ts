// Decides whether a login attempt is checked now, later or not at all. docs/run/security.md has the rules.
//
// - What a client may try at an account that it has lately logged in to depends on its own
//   failures at that account alone, so no stranger elsewhere can lock it out.
// - A password that is held back is not checked, or the answer would confirm a guess.
// - Nothing here knows whether a name exists.
import { setTimeout as sleep } from "node:timers/promises";
import { Mutex } from "../base/mutex.ts";
import { clientKey } from "../message/ip.ts";
import type { ClientConnection } from "../net/service.ts";
import type { Foundation } from "../store/store.ts";
import type { Bans } from "./bans.ts";
import { FailedLogins, KnownClients } from "./login-history.ts";

const MAX_FAILURES_PER_CONNECTION = 5;
/** From this many failures on there is a pause between checks, which doubles with each. */
const SLOW_FROM = 10;
/** A client may fail this many times as often over all names as at one. */
const ALL_NAMES_FACTOR = 3;
const FIRST_PAUSE_MS = 2000;
const LONGEST_PAUSE_MS = 60_000;
/** Below MAX_WAIT_MS, so that the owner gets in once the guessing from their address stops. */
const LONGEST_KNOWN_PAUSE_MS = 15_000;
/** Clients give up after about 30 seconds. */
const MAX_WAIT_MS = 20_000;

export interface Attempt {
  readonly client: ClientConnection;
  /** The account's name, or else what the client gave. */
  readonly name: string;
  /** Absent where the mechanism does not show it, as in SCRAM. */
  readonly password?: string;
  /** The account's stored password. A new one ends a lock. */
  readonly secret?: string;
}

/** Why an attempt is not checked. */
export interface Hold {
  readonly cause: "banned" | "locked" | "slowed" | "busy";
  /** In milliseconds, where it is known. */
  readonly retryAfter?: number;
}

/** `undecided` is a check that could not be made, which never counts. */
export interface Checked {
  readonly verdict: "right" | "wrong" | "undecided";
}

export type Decision<Result> =
  { readonly result: Result; readonly isRepeat?: boolean } | { readonly hold: Hold };

/** Who makes an attempt, and the keys of the counts that it belongs to. */
interface Keys {
  readonly client: string;
  /** The client has lately logged in to this account. */
  readonly isKnown: boolean;
  /** Whether failures may ban this client, or lock an account for it. */
  readonly mayLock: boolean;
  /** This client at this account. */
  readonly pair: string;
  /** This client at all the names that it is not known for. */
  readonly allNames: string;
  /** The attempts that are checked in turn with this one, and slowed with it. */
  readonly queue: string;
}

export class LoginThrottle {
  private readonly failures: FailedLogins;
  private readonly known: KnownClients;
  private readonly queues = new Map<string, Mutex>();
  private readonly refusals = new WeakMap<ClientConnection, number>();

  constructor(
    private readonly dependencies: Foundation,
    private readonly bans: Bans,
  ) {
    this.failures = new FailedLogins(dependencies.now, () => dependencies.config().bans.findtime);
    this.known = new KnownClients(dependencies);
  }

  /** Whether the connection should be ended, in the words of its protocol. */
  hasFailedTooOften(client: ClientConnection): boolean {
    return (this.refusals.get(client) ?? 0) >= MAX_FAILURES_PER_CONNECTION;
  }

  /**
   * Runs `check` when the attempt's time has come, and counts its verdict. While the attempt is
   * held, `check` is asked only about what nobody can guess: an app password or a certificate.
   */
  async decide<Result extends Checked>(
    attempt: Attempt,
    check: (unguessableOnly: boolean) => Promise<Result>,
  ): Promise<Decision<Result>> {
    const { stopping, connection } = attempt.client;
    const deadline = performance.now() + MAX_WAIT_MS;
    await this.known.load(this.keysOf(attempt).client, attempt.name);
    for (;;) {
      const decision = await this.serialize(attempt, async (): Promise<Decision<Result>> => {
        if (performance.now() > deadline) return { hold: { cause: "busy" } };
        return this.checkUnlessHeld(attempt, () => check(false));
      });
      if (!("hold" in decision) || decision.hold.retryAfter === undefined) return decision;

      const result = await check(true);
      if (this.bans.has(connection.remoteIp)) return { hold: { cause: "banned" } };
      if (result.verdict === "right") return this.record(attempt, result);
      const { cause, retryAfter } = decision.hold;
      if (cause === "locked" || performance.now() + retryAfter > deadline) return decision;
      const hasWaited = await sleep(retryAfter, true, { signal: stopping }).catch(() => false);
      if (!hasWaited) return decision;
    }
  }

  /** One at a time, so that more connections buy no more guesses. Pauses are waited out outside. */
  private async serialize<Value>(attempt: Attempt, task: () => Promise<Value>): Promise<Value> {
    const { queue } = this.keysOf(attempt);
    const mutex = this.queues.get(queue) ?? new Mutex();
    this.queues.set(queue, mutex);
    try {
      return await mutex.take(task);
    } finally {
      if (mutex.length === 0) this.queues.delete(queue);
    }
  }

  private async checkUnlessHeld<Result extends Checked>(
    attempt: Attempt,
    check: () => Promise<Result>,
  ): Promise<Decision<Result>> {
    const before = this.holdOn(attempt);
    if (before) return { hold: before };
    const result = await check();
    // Guesses at other names may have reached a limit meanwhile. Then this one is not answered.
    const after = this.holdOn(attempt);
    return after ? { hold: after } : this.record(attempt, result);
  }

  private keysOf({ client: { connection }, name, password, secret }: Attempt): Keys {
    const { failures } = this;
    const ip = connection.remoteIp;
    const isExempt = this.bans.isExempt(ip);
    // An exempt IPv6 address must not use up what the rest of its /64 may try.
    const client = isExempt ? `exempt ${clientKey(ip)}` : clientKey(ip);
    const isKnown = this.known.has(client, name);
    const pair = failures.digest("pair", client, name, secret);
    // A phone's stale SCRAM proofs look like guesses, and must not hold up its owner's passwords.
    const ownQueue = password === undefined ? failures.digest("proofs", pair) : pair;
    return {
      client,
      isKnown,
      mayLock: !isExempt && this.dependencies.config().bans.maxretry > 0,
      pair,
      allNames: failures.digest("client", client),
      queue: isKnown ? ownQueue : failures.digest("account", name),
    };
  }

  private holdOn(attempt: Attempt): Hold | undefined {
    if (this.bans.has(attempt.client.connection.remoteIp)) return { cause: "banned" };
    const { failures } = this;
    const { isKnown, mayLock, pair, allNames, queue } = this.keysOf(attempt);
    const lock = Math.max(failures.lockedFor(pair), isKnown ? 0 : failures.lockedFor(allNames));
    if (mayLock && lock > 0) return { cause: "locked", retryAfter: lock };

    const pause = isKnown
      ? this.pauseLeft(queue, SLOW_FROM, LONGEST_KNOWN_PAUSE_MS)
      : Math.max(
          this.pauseLeft(queue, SLOW_FROM, LONGEST_PAUSE_MS),
          this.pauseLeft(allNames, SLOW_FROM * ALL_NAMES_FACTOR, LONGEST_PAUSE_MS),
        );
    return pause > 0 ? { cause: "slowed", retryAfter: pause } : undefined;
  }

  private pauseLeft(key: string, from: number, longest: number): number {
    const excess = this.failures.count(key) - from;
    if (excess < 0) return 0;
    return Math.min(FIRST_PAUSE_MS * 2 ** excess, longest) - this.failures.quietFor(key);
  }

  /** A good login clears no count, or a guesser would gain by each of the owner's. */
  private record<Result extends Checked>(attempt: Attempt, result: Result): Decision<Result> {
    const keys = this.keysOf(attempt);
    if (result.verdict === "right") this.known.add(keys.client, attempt.name);
    if (result.verdict !== "wrong") return { result };
    this.refusals.set(attempt.client, (this.refusals.get(attempt.client) ?? 0) + 1);
    return { result, isRepeat: this.countFailure(attempt, keys) };
  }

  /** Says whether it repeats an earlier one. */
  private countFailure(attempt: Attempt, keys: Keys): boolean {
    const { failures } = this;
    const { name, password } = attempt;
    const { isKnown, pair, allNames, queue } = keys;
    // With the name in it, one password tried on many names counts for each.
    const guess = password === undefined ? crypto.randomUUID() : failures.digest(name, password);
    if (isKnown && password === undefined) {
      failures.add(queue, guess);
      return failures.count(queue) > 1;
    }
    const isRepeat = failures.add(pair, guess);
    if (!isKnown) {
      failures.add(queue, guess);
      failures.add(allNames, guess);
    }
    if (keys.mayLock) this.banOrLockIfDue(attempt.client, keys);
    return isRepeat;
  }

  /** A stranger is banned. A client that has logged in loses only the names that it guesses at. */
  private banOrLockIfDue(
    { connection, log }: ClientConnection,
    { client, pair, allNames }: Keys,
  ): void {
    const { failures } = this;
    const { maxretry, bantime } = this.dependencies.config().bans;
    if (!this.known.has(client)) {
      const count = failures.count(allNames);
      if (count < maxretry) return;
      failures.forget(allNames);
      this.bans.banClient(connection.remoteIp, `${count} failed logins`);
      return;
    }
    const limits = [
      { key: pair, limit: maxretry, scope: "account" },
      { key: allNames, limit: maxretry * ALL_NAMES_FACTOR, scope: "new-accounts" },
    ];
    for (const { key, limit, scope } of limits) {
      if (failures.count(key) < limit) continue;
      failures.lock(key, bantime);
      log.warn({ scope }, "logins locked");
    }
  }
}
