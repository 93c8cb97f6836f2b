// All that a script can learn of the world besides the message. Nothing here changes anything.

import type { SieveSettings } from "../config/sections/mailboxes.ts";
import type { Decision, SendingRequest } from "../policy/sending.ts";
import type { Include, Script } from "./language/definition.ts";

export interface Folder {
  readonly name: string;
  readonly specialUse?: string | null;
  /** Its MAILBOXID (RFC 8474). */
  readonly objectId?: string;
}

/** Each includes those before it. */
export const TRACE_LEVELS = ["actions", "commands", "tests", "matching"] as const;
export type TraceLevel = (typeof TRACE_LEVELS)[number];

export interface Host {
  /** The address of the user whose mail this is. */
  readonly user: string;
  readonly envelope: {
    /** Empty for the null sender. */
    readonly from: string;
    readonly to: string;
    /** Before aliases. */
    readonly originalTo: string;
    readonly auth?: string;
  };
  readonly hostname: string;
  readonly now: number;
  readonly junk: boolean;
  /** From 0 to 100. */
  readonly junkScore?: number;
  /** Where `keep` files, if not in INBOX. */
  readonly defaultFolder?: string;
  /** The characters that start the detail of an address. */
  readonly delimiters: string;
  /** For a trial, where the folders are not known: `fileinto` finds each that it names. */
  readonly hasEveryFolder?: boolean;
  readonly settings: Pick<SieveSettings, "max_redirects" | "spamtest" | "virustest">;
  folders(): Promise<readonly Folder[]>;
  /** Whether an earlier delivery left this key, and it has not expired. */
  remembers(key: string): Promise<boolean>;
  /** Whether mail to this address is sure to fail, as for a user of ours who does not exist. */
  isUnreachable?(address: string): Promise<boolean>;
  /** The sending policy's decision on mail that the script would send. */
  maySend(request: Omit<SendingRequest, "account" | "cause">): Promise<Decision>;
  /** May throw a CompileError. */
  findScript(location: Include["location"], name: string): Promise<Script | undefined>;
  /** `place` is `script:line`. */
  trace?(level: TraceLevel, place: string, text: string): void;
}
