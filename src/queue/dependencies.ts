import type { Config } from "../config/schema.ts";
import type { Transports } from "../delivery/transports.ts";
import type { Logger } from "../log/logger.ts";
import type { Permit, SendingPolicy } from "../policy/sending.ts";
import type { Router } from "../routing/router.ts";
import type { BodyWriter } from "../store/bodies/files.ts";
import type { NewEntry } from "../store/queue/entries.ts";
import type { Store } from "../store/store.ts";
import type { Tables } from "../tables/tables.ts";

/** Mail that the server itself writes. */
export interface OwnMail {
  readonly permit: Permit;
  /** Empty for the null sender. */
  readonly sender: string;
  readonly recipients: readonly string[];
  /** With CRLF line ends. */
  readonly content: AsyncIterable<Buffer> | Iterable<Buffer>;
}

export interface QueueDependencies {
  readonly config: () => Config;
  readonly store: Store;
  readonly tables: Tables;
  readonly router: Router;
  readonly sending: SendingPolicy;
  readonly transports: Transports;
  /** From intake/. Commits nothing, so the entry can be part of the caller's transaction. */
  readonly prepareOwnMail: (mail: OwnMail, writer: BodyWriter) => Promise<NewEntry>;
  readonly log: Logger;
  readonly now: () => number;
}
