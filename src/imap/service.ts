import type { Accounts } from "../accounts/accounts.ts";
import type { Config } from "../config/schema.ts";
import type { Service } from "../net/service.ts";
import type { Store } from "../store/store.ts";

export interface ImapDependencies {
  readonly config: () => Config;
  readonly store: Store;
  readonly accounts: Accounts;
  readonly now: () => number;
}

export function createImapService(_dependencies: ImapDependencies): Service {
  return {
    serve: async ({ connection }) => connection.write("* BYE IMAP is not built yet\r\n"),
    busyReply: "* BYE [UNAVAILABLE] Too many connections, try again later\r\n",
  };
}
