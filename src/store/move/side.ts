// One end of a move: a whole store, inside one transaction that keeps all other writers out.
import type { FileStorage } from "../bodies/storage.ts";
import type { SqlValue, Transaction } from "../sql.ts";

export interface Side {
  readonly sql: Transaction;
  readonly files: FileStorage;
  /** The rows of a query, however many, a few at a time. */
  scan(query: string): AsyncIterable<SqlValue[][]>;
  /** The highest id that the table has ever given out, or 0. Ids must not be used twice. */
  lastId(table: string): Promise<number>;
  setLastId(table: string, id: number): Promise<void>;
}

/** Unless it is committed, disposing of it leaves nothing behind. */
export interface OpenSide extends Side, AsyncDisposable {
  commit(): Promise<void>;
}

/** A row may hold a body of 128 KB, or a script. */
export const ROWS_PER_BATCH = 100;

/** The move was not begun, or was undone. */
export class MoveError extends Error {}
