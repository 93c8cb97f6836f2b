// History is the log lines about mail, compressed in blocks. It has no index: it is written for
// every message and read seldom, and a search can afford to go through all of it.

/** Refusals have room of their own, so that a flood of them pushes out no accepted mail. */
export const SHARE_OF_SIZE = { history_mail: 0.75, history_refusals: 0.25 } as const;

export type HistoryTable = keyof typeof SHARE_OF_SIZE;

export const HISTORY_TABLES = Object.keys(SHARE_OF_SIZE) as HistoryTable[];

// `position` is the number of bytes written up to the block's end, so trimming needs no sum.
export const historyTables: string[] = HISTORY_TABLES.map(
  (table) => `CREATE TABLE ${table} (
    position INTEGER PRIMARY KEY,
    written_at INTEGER NOT NULL,
    lines BLOB NOT NULL
  )`,
);
