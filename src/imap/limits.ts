// docs/reference/imap.md states each of these.

export interface Limits {
  /** The lines and literals of one command together, apart from the message of an APPEND. */
  readonly commandBytes: number;
  /** A refused literal that is sent unasked is skipped up to this size. A larger one ends it all. */
  readonly skippedLiteralBytes: number;
  readonly idleMs: number;
  readonly badCommandsInARow: number;
}

export const BEFORE_LOGIN: Limits = {
  // The largest ID (RFC 2971 §3.3) takes 32,000.
  commandBytes: 32 * 1024,
  skippedLiteralBytes: 32 * 1024,
  idleMs: 60_000,
  badCommandsInARow: 5,
};

export const AFTER_LOGIN: Limits = {
  commandBytes: 1024 * 1024,
  skippedLiteralBytes: 2 ** 32,
  // RFC 3501 §5.4 asks for at least 30 minutes.
  idleMs: 35 * 60_000,
  badCommandsInARow: 20,
};

export const MAX_COMMANDS_BEFORE_LOGIN = 30;
/** Some clients never renew an IDLE, so it may outlast `idleMs` by far. */
export const MAX_IDLE_COMMAND_MS = 24 * 3_600_000;
export const MAX_LIST_ITEMS = 1000;
export const MAX_LIST_PATTERNS = 100;
export const MAX_METADATA_VALUE_BYTES = 64 * 1024;
export const MAX_NOTIFY_GROUPS = 100;
export const MAX_FETCH_ITEMS = 200;
export const MAX_LIVE_SEARCHES = 20;
export const MAX_SEARCH_KEYS = 2000;
export const MAX_SEARCH_DEPTH = 250;
export const MAX_SEARCH_STRING_BYTES = 8192;
