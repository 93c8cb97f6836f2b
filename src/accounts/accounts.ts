// Who has a mailbox here, and the rules that hold for every login, whatever its proof.

import { userNamedBy } from "../certificates/client-certificates.ts";
import type { Config } from "../config/schema.ts";
import { errorText, type Logger } from "../log/logger.ts";
import { type Address, addressKey } from "../message/address.ts";
import { clientKey, inNetworks } from "../message/ip.ts";
import type { Visit } from "../net/service.ts";
import type { Quota } from "../store/quota/limits.ts";
import type { Store } from "../store/store.ts";
import { Bans } from "./bans/bans.ts";
import type { Guess } from "./bans/strikes.ts";
import { DirectoryChain, type Identity } from "./directories/chain.ts";
import { accountName } from "./directories/directory.ts";
import { PasswordProofs, type Proof, type ProofFailure } from "./proofs.ts";
import type { ScramSalting } from "./schemes/scram-keys.ts";
import { ScramSecrets } from "./scram-secrets.ts";
import { type Session, Sessions } from "./sessions.ts";
import { Turns } from "./turns.ts";

export interface Account {
  /** The account's address as an `addressKey`. The store knows it by this name. */
  readonly name: string;
  readonly quota: Quota;
}

export interface Credentials {
  readonly user: string;
  readonly password: string;
  /** SASL's authorization identity. Only a master may give another user's name. */
  readonly actAs?: string;
  readonly allowsMaster?: boolean;
}

export interface Claim extends Omit<Credentials, "password"> {
  readonly mechanism: string;
  /** Only for telling a stale password from a new guess. */
  readonly password?: string;
}

export type LoginResult =
  | { readonly outcome: "accepted"; readonly account: Account }
  | { readonly outcome: "refused" }
  /** Could not be decided now: the client should try again with the same password. */
  | { readonly outcome: "unavailable" };

/** For the admin. A client is told only "refused", or for the last three "unavailable". */
type Cause =
  | "unknown-user"
  | "disabled"
  | "wrong-network"
  | "wrong-certificate"
  | "acts-as-another"
  | ProofFailure
  | "cannot-check"
  | "banned";

interface Failure {
  readonly cause: Cause;
  /** Only a name that exists: any other may be a password typed into the wrong box. */
  readonly user?: string;
  readonly error?: string;
  readonly guess?: Guess;
}

interface Dependencies {
  readonly config: () => Config;
  readonly store: Store;
  readonly log: Logger;
  readonly now: () => number;
}

/** An attempt that stood in line for this long is behind a guesser, and is not checked at all. */
const MAX_WAIT_MS = 10_000;

/** The user whom the client's certificate names, if the listener trusts it. */
export function certifiedUser({ clientCertificate, connection }: Visit): string | undefined {
  const certificate = clientCertificate && connection.trustedCertificate();
  return certificate && userNamedBy(certificate, clientCertificate.user_field);
}

export class Accounts {
  readonly scram: ScramSecrets;
  readonly bans: Bans;
  private readonly passwords: PasswordProofs;
  private readonly sessions: Sessions;
  private readonly attempts = new Map<string, Turns>();
  private chain?: DirectoryChain;

  constructor(private readonly dependencies: Dependencies) {
    const { config, store, log, now } = dependencies;
    this.scram = new ScramSecrets(config, store);
    this.bans = new Bans(dependencies);
    this.passwords = new PasswordProofs(store, now);
    this.sessions = new Sessions({ directories: () => this.directories, store, log });
  }

  /** Throws a DirectoryError if that cannot be known now. A disabled account is found too. */
  async find(address: Address): Promise<Account | undefined> {
    const entry = await this.directories.find(addressKey(address));
    return entry && { name: entry.name, quota: entry.quota };
  }

  /** What a login of this visit rested on, for a session that is to outlast the connection. */
  sessionOf(visit: Visit): Session | undefined {
    return this.sessions.of(visit);
  }

  /** A login that a proxy has checked. It too ends when the account changes. False if disabled. */
  async admitFromProxy(name: string, visit: Visit): Promise<boolean> {
    const identity = await this.directories.identify(name);
    if (!identity || identity.disabled) return false;
    this.sessions.add(visit, { name, identity });
    visit.noteLogin();
    return true;
  }

  /** Call it at the start and after a reload. Connections of changed accounts are ended. */
  async refresh(): Promise<void> {
    await this.directories.load().catch((error: unknown) => {
      this.dependencies.log.error(errorText(error));
    });
    void this.sessions.review(true);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.chain?.[Symbol.asyncDispose]();
  }

  /** Many clients try only the strongest mechanism, so by default every user must be able to. */
  offersScram(): boolean {
    const { scram } = this.dependencies.config().login;
    return scram === "auto" ? this.directories.allowsScram() : scram === "always";
  }

  async scramSalting(user: string, visit: Visit): Promise<ScramSalting | LoginResult> {
    const name = this.nameOf(user);
    try {
      return await this.scram.salting(name || user, await this.directories.identify(name));
    } catch (error) {
      return this.fail({ cause: "cannot-check", error: errorText(error) }, visit);
    }
  }

  logIn(claim: Credentials, visit: Visit): Promise<LoginResult> {
    const decoy = this.dependencies.config().users.values().next().value?.password;
    const proof = this.passwords.proofOf(claim.password, visit.connection.remoteIp, decoy);
    return this.admit({ ...claim, mechanism: "password" }, proof, visit);
  }

  /**
   * One client's attempts at one name run in turn, and a failure holds the turn for its delay, so
   * opening more connections buys no more guesses. An admitted visit is dismissed when its account
   * changes.
   */
  async admit(claim: Claim, proof: Proof, visit: Visit): Promise<LoginResult> {
    const key = `${clientKey(visit.connection.remoteIp)} ${this.nameOf(claim.user)}`;
    const turns = this.attempts.get(key) ?? new Turns();
    this.attempts.set(key, turns);
    const queuedAt = performance.now();
    try {
      return await turns.take(async () => {
        const startedAt = performance.now();
        if (startedAt - queuedAt > MAX_WAIT_MS) return this.fail({ cause: "busy" }, visit);
        const result = await this.attempt(claim, proof, visit).catch(
          (error: unknown): Failure => ({ cause: "cannot-check", error: errorText(error) }),
        );
        const name = this.nameOf(claim.user) || claim.user;
        const guess = { name, password: claim.password };
        if ("cause" in result) return this.fail({ ...result, guess }, visit, startedAt);
        this.bans.noteLogin(visit, name);
        visit.noteLogin();
        visit.log.info({ user: result.name, mechanism: claim.mechanism }, "logged in");
        return { outcome: "accepted", account: result };
      });
    } finally {
      if (turns.length === 0) this.attempts.delete(key);
    }
  }

  /** Those of the config in force. A reload starts with an empty cache. */
  get directories(): DirectoryChain {
    const { log, now } = this.dependencies;
    const config = this.dependencies.config();
    if (this.chain?.config !== config) {
      void this.chain?.[Symbol.asyncDispose]();
      this.chain = new DirectoryChain({ config, now, warn: (message) => log.warn(message) });
    }
    return this.chain;
  }

  private nameOf(written: string): string {
    return accountName(written, this.dependencies.config()) ?? "";
  }

  private async attempt(claim: Claim, proof: Proof, visit: Visit): Promise<Account | Failure> {
    const { directories } = this;
    const { remoteIp } = visit.connection;
    if (this.bans.has(remoteIp)) return { cause: "banned" };
    const name = this.nameOf(claim.user);
    const identity = await directories.identify(name);
    const objection = identity && this.objectionTo(identity, claim, visit);
    const evidence = await proof(objection ? undefined : identity);

    // Guesses that were under way when the ban came are not answered, right or wrong.
    if (this.bans.has(remoteIp)) return { cause: "banned" };
    const user = identity?.name;
    if (evidence === "busy") return { cause: evidence, user };
    if (!identity) return { cause: "unknown-user" };
    if (objection) return { cause: objection, user };
    if (typeof evidence === "string") return { cause: evidence, user };
    const account = this.isMasterLogin(identity, claim)
      ? await directories.find(this.nameOf(claim.actAs ?? ""))
      : identity;
    // The password was right, so this must not count toward a ban.
    if (!account) return { cause: "cannot-check", error: `${user} acts as an unknown user` };
    // A reload meanwhile has reviewed the sessions without this one.
    if (directories !== this.directories) return this.attempt(claim, proof, visit);
    const isMaster = account.name !== user;
    this.sessions.add(visit, { ...evidence, name, identity, isMaster });
    if (isMaster) visit.log.info({ user: account.name, master: user }, "master login");
    return { name: account.name, quota: account.quota };
  }

  private isMasterLogin({ name }: Identity, { actAs, allowsMaster }: Claim): boolean {
    const { master_users } = this.dependencies.config().login;
    return Boolean(actAs && allowsMaster) && master_users.map(addressKey).includes(name);
  }

  private objectionTo(identity: Identity, claim: Claim, visit: Visit): Cause | undefined {
    const { user, actAs } = claim;
    const isSelf = (other: string): boolean =>
      [identity.name, this.nameOf(user)].includes(this.nameOf(other));
    const { disabled, networks } = identity;
    const holder = certifiedUser(visit);
    if (disabled) return "disabled";
    if (networks && !inNetworks(visit.connection.remoteIp, networks)) return "wrong-network";
    if (holder === undefined ? visit.clientCertificate?.required : !isSelf(holder)) {
      return "wrong-certificate";
    }
    if (this.isMasterLogin(identity, claim)) return undefined;
    return actAs && !isSelf(actAs) ? "acts-as-another" : undefined;
  }

  /** Every login that fails ends here. One that is put off never counts toward a ban. */
  private async fail(failure: Failure, visit: Visit, startedAt = 0): Promise<LoginResult> {
    const { log, connection } = visit;
    const { cause, user = "unknown", error, guess } = failure;
    if (cause === "busy" || cause === "cannot-check" || cause === "banned") {
      log.warn({ cause, error }, "login put off");
      return { outcome: "unavailable" };
    }
    const repeated = guess && this.bans.noteFailure(connection.remoteIp, guess);
    log.warn({ user, cause, repeated: repeated || undefined }, "login failed");
    // Counted from the start, so that the time of the answer does not depend on the cause.
    const { failure_delay } = this.dependencies.config().login;
    await Bun.sleep(Math.max(0, failure_delay - (performance.now() - startedAt)));
    return { outcome: "refused" };
  }
}
