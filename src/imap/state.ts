import type { Account, Accounts } from "../accounts/accounts.ts";
import type { Config } from "../config/schema.ts";
import type { ClientConnection } from "../net/service.ts";
import type { Store } from "../store/store.ts";
import type { Channel } from "./channel.ts";
import type { DeflateChannel } from "./deflate.ts";
import { AFTER_LOGIN, BEFORE_LOGIN, type Limits } from "./limits.ts";
import type { Notifier } from "./notify/notifier.ts";
import { Output } from "./output.ts";
import type { RecentClaims } from "./selected/recent.ts";
import type { MailboxView } from "./selected/view.ts";
import type { CommandReader } from "./syntax/command-reader.ts";
import type { WakeQueue } from "./wake-queue.ts";

export interface ImapDependencies {
  readonly config: () => Config;
  readonly store: Store;
  readonly accounts: Accounts;
  readonly now: () => number;
}

/** What ENABLE can switch on. */
export type Extension = "CONDSTORE" | "IMAP4rev2" | "QRESYNC" | "UTF8=ACCEPT";

export interface User {
  readonly account: Account;
  readonly accountId: number;
}

/** What a command's handler is given. The reader stands just after the command's name. */
export interface Request {
  readonly state: ImapState;
  readonly reader: CommandReader;
  readonly tag: string;
}

export interface UserRequest extends Request {
  readonly user: User;
}

export interface SelectedRequest extends UserRequest {
  readonly view: MailboxView;
  /** Whether the command came after the word UID. */
  readonly byUid: boolean;
}

/** One connection (RFC 3501 §3). */
export class ImapState {
  readonly output: Output;
  readonly store: Store;
  readonly enabled = new Set<Extension>();
  user?: User;
  view?: MailboxView;
  notifier?: Notifier;
  compression?: DeflateChannel;
  loggedOut = false;
  commandCount = 0;
  badCommandsInARow = 0;

  constructor(
    readonly dependencies: ImapDependencies,
    readonly client: ClientConnection,
    readonly recentClaims: RecentClaims,
    readonly wakeQueue: WakeQueue,
  ) {
    this.output = new Output(client.connection);
    this.store = dependencies.store;
  }

  /** After login, all input is read from here and not from the connection. */
  get channel(): Channel {
    return this.output.channel;
  }

  get limits(): Limits {
    return this.user ? AFTER_LOGIN : BEFORE_LOGIN;
  }

  /** Whether names and quoted strings are UTF-8 (RFC 6855 §3, RFC 9051 §5.1). */
  get speaksUtf8(): boolean {
    return this.enabled.has("IMAP4rev2") || this.enabled.has("UTF8=ACCEPT");
  }

  /** For each command that uses a modseq, which switches them on (RFC 7162 §3.1). */
  enableCondstore(): void {
    if (this.enabled.has("CONDSTORE")) return;
    this.enabled.add("CONDSTORE");
    if (this.view) this.output.untagged(`OK [HIGHESTMODSEQ ${this.view.expungeModseq}] Highest`);
  }

  unselect(): void {
    this.view?.close();
    this.view = undefined;
  }

  /** Ends the connection, but only after the tagged reply to the command in hand. */
  logOut(reason: string): void {
    this.unselect();
    this.notifier?.close();
    this.notifier = undefined;
    this.loggedOut = true;
    this.output.untagged(`BYE ${reason}`);
  }
}
