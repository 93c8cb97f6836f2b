import type { Account, Accounts } from "../accounts/accounts.ts";
import type { IntakeDependencies } from "../intake/dependencies.ts";
import type { MailTransaction } from "../intake/transaction.ts";
import { inNetworks } from "../message/ip.ts";
import type { ClientConnection } from "../net/service.ts";
import { Checks } from "../policy/checks.ts";
import type { Attributes } from "./attributes.ts";
import { peerOf } from "./checks.ts";

export interface SmtpDependencies extends IntakeDependencies {
  readonly accounts: Accounts;
}

/**
 * `mx` takes mail from other servers; `submission` takes it from users, after a login; `lmtp` takes
 * it from a server in front of us (RFC 2033); `reinject` takes it back from a content filter.
 */
export type SmtpRole = "mx" | "submission" | "lmtp" | "reinject";

/** What one SMTP connection knows so far. */
export class SmtpState {
  greeting?: { readonly name: string; readonly extended: boolean };
  account?: Account;
  /** The SASL mechanism of the login. */
  mechanism?: string;
  /** What XCLIENT has said, and what XFORWARD has said of the next message. */
  xclient?: Attributes;
  forwarded?: Attributes;
  transaction?: MailTransaction;
  /** The transaction has had a BDAT, so it can take no more RCPT and no DATA. */
  chunking = false;
  /** Since the last accepted message. */
  errors = 0;
  checks: Checks;

  constructor(
    readonly dependencies: SmtpDependencies,
    readonly client: ClientConnection,
    readonly role: SmtpRole,
  ) {
    this.checks = this.openChecks();
  }

  get greetingVerb(): string {
    return this.role === "lmtp" ? "LHLO" : "EHLO";
  }

  get trusted(): boolean {
    // The server in front hands on strangers' mail, whatever network it is in.
    if (this.role === "lmtp") return false;
    const networks = this.dependencies.config().smtp.trusted_networks;
    return inNetworks(this.client.connection.remoteIp, networks);
  }

  /** For a new client on the same connection. */
  async restartChecks(): Promise<void> {
    await this.checks.close();
    this.checks = this.openChecks();
  }

  async endTransaction(): Promise<void> {
    const { transaction } = this;
    this.transaction = undefined;
    this.chunking = false;
    this.forwarded = undefined;
    await transaction?.[Symbol.asyncDispose]();
  }

  private openChecks(): Checks {
    return new Checks(this.role === "reinject" ? [] : this.dependencies.checkers, peerOf(this));
  }
}
