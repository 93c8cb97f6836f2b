import type { Account, Accounts } from "../accounts/accounts.ts";
import type { Config } from "../config/schema.ts";
import type { ClientConnection } from "../net/service.ts";
import type { Store } from "../store/store.ts";

export interface ManageSieveDependencies {
  readonly config: () => Config;
  readonly store: Store;
  readonly accounts: Accounts;
}

/** One connection. */
export interface ManageSieveState extends ManageSieveDependencies {
  readonly client: ClientConnection;
  account?: Account;
  hasLoggedOut: boolean;
  commandsWithoutLogin: number;
  errorsInARow: number;
}

export interface Request {
  readonly state: ManageSieveState;
  /** What follows the command's name, as byte strings. */
  readonly words: readonly string[];
}

export interface UserRequest extends Request {
  readonly account: string;
}
