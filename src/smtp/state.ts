import type { Account, Accounts } from "../accounts/accounts.ts";
import type { IntakeDependencies } from "../intake/dependencies.ts";
import type { MailTransaction } from "../intake/transaction.ts";
import { inNetworks } from "../message/ip.ts";
import type { Visit } from "../net/service.ts";
import { Checks } from "../policy/checks.ts";
import { peerOf } from "./checks.ts";

export interface SmtpDependencies extends IntakeDependencies {
  readonly accounts: Accounts;
}

/**
 * `mx` takes mail from other servers; `submission` takes it from users, after a login; `lmtp` takes
 * it from a server in front of us (RFC 2033).
 */
export type SmtpRole = "mx" | "submission" | "lmtp";

/** What one SMTP connection knows so far. */
export class SmtpState {
  greeting?: { readonly name: string; readonly extended: boolean };
  account?: Account;
  transaction?: MailTransaction;
  /** The transaction has had a BDAT, so it can take no more RCPT and no DATA. */
  chunking = false;
  /** Since the last accepted message. */
  errors = 0;
  failedLogins = 0;
  readonly checks: Checks;

  constructor(
    readonly dependencies: SmtpDependencies,
    readonly visit: Visit,
    readonly role: SmtpRole,
  ) {
    this.checks = new Checks(dependencies.checkers, peerOf(this));
  }

  get greetingVerb(): string {
    return this.role === "lmtp" ? "LHLO" : "EHLO";
  }

  get trusted(): boolean {
    // The server in front hands on strangers' mail, whatever network it is in.
    if (this.role === "lmtp") return false;
    const networks = this.dependencies.config().smtp.trusted_networks;
    return inNetworks(this.visit.connection.remoteIp, networks);
  }

  async endTransaction(): Promise<void> {
    const { transaction } = this;
    this.transaction = undefined;
    this.chunking = false;
    await transaction?.[Symbol.asyncDispose]();
  }
}
