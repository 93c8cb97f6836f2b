import type { Account, Accounts } from "../accounts/accounts.ts";
import type { ClientConnection } from "../net/service.ts";
import type { Store } from "../store/store.ts";
import type { Maildrop } from "./maildrop.ts";
import type { Output } from "./output.ts";

export interface Pop3Dependencies {
  readonly store: Store;
  readonly accounts: Accounts;
}

/** One connection. It is in the TRANSACTION state once it has a `user` (RFC 1939 §3). */
export interface Pop3State {
  readonly dependencies: Pop3Dependencies;
  readonly client: ClientConnection;
  readonly output: Output;
  /** From USER, until PASS. */
  userName?: string;
  user?: { readonly account: Account; readonly maildrop: Maildrop };
  hasQuit: boolean;
  commandCount: number;
  errorsInARow: number;
}

export interface Request {
  readonly state: Pop3State;
  /** All that follows the command's name and one space, as a byte string. */
  readonly text: string;
  /** The same, split at spaces. */
  readonly words: readonly string[];
}

export interface MaildropRequest extends Request {
  readonly maildrop: Maildrop;
}
