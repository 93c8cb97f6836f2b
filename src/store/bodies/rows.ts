// The rows of bodies: their tables, and how one is added, read and released.
import type { Snapshot, Transaction } from "../sql.ts";
import { packInline } from "./compression.ts";

export const bodyTables: string[] = [
  // A message as it arrived. It is never rewritten, and goes when nothing refers to it any more.
  `CREATE TABLE bodies (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    size INTEGER NOT NULL,
    sha256 BLOB NOT NULL,
    file TEXT,
    structure TEXT NOT NULL
  )`,
  "CREATE UNIQUE INDEX bodies_by_file ON bodies (file) WHERE file IS NOT NULL",
  // The bytes of a body that has no file. Apart, so that listing structures does not read them.
  `CREATE TABLE body_data (
    body_id INTEGER PRIMARY KEY REFERENCES bodies ON DELETE CASCADE,
    data BLOB NOT NULL
  )`,
];

/**
 * Where the bytes of a body are: in `data` if it is small, else in `file`. Both may be compressed,
 * so read them through `BodyFiles`.
 */
export interface BodyContent {
  readonly size: number;
  readonly data: Uint8Array | null;
  readonly file: string | null;
}

export interface ParsedBody extends BodyContent {
  /** The root MimePart, as JSON. */
  readonly structure: string;
}

/** A body whose file, if it has one, is synced, but which no commit has named yet. */
export interface NewBody extends ParsedBody {
  readonly sha256: Uint8Array;
}

export async function insertBody(transaction: Transaction, body: NewBody): Promise<number> {
  const id = await transaction.insert(
    "INSERT INTO bodies (size, sha256, file, structure) VALUES (?, ?, ?, ?)",
    body.size,
    body.sha256,
    body.file,
    body.structure,
  );
  if (body.data) {
    const data = body.data.length === body.size ? packInline(body.data) : body.data;
    await transaction.run("INSERT INTO body_data (body_id, data) VALUES (?, ?)", id, data);
  }
  return id;
}

/** Deletes a body if nothing refers to it. Its file is left to `sweepBodyFiles`. */
export async function releaseBody(transaction: Transaction, bodyId: number): Promise<void> {
  await transaction.run(
    `DELETE FROM bodies WHERE id = ?
       AND NOT EXISTS (SELECT 1 FROM emails WHERE body_id = bodies.id)
       AND NOT EXISTS (SELECT 1 FROM queue_messages WHERE body_id = bodies.id)`,
    bodyId,
  );
}

export function readBodyContent(
  snapshot: Snapshot,
  bodyId: number,
): Promise<BodyContent | undefined> {
  return snapshot.get<BodyContent>(
    "SELECT size, file, data FROM bodies LEFT JOIN body_data ON body_id = id WHERE id = ?",
    bodyId,
  );
}

/** Those of `files` that no body names. */
export async function findUnusedFiles(snapshot: Snapshot, files: string[]): Promise<string[]> {
  const unused: string[] = [];
  for (const file of files) {
    if (!(await snapshot.get("SELECT 1 FROM bodies WHERE file = ?", file))) unused.push(file);
  }
  return unused;
}
