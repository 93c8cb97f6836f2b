// Copies one store into an empty one, and then reads back all that it wrote.
import type { FileStorage } from "../bodies/storage.ts";
import type { SqlValue } from "../sql.ts";
import { MoveError, type Side } from "./side.ts";
import { listTables, type Table } from "./tables.ts";

/** What even a new store has rows in. */
const SEEDED_TABLES = ["store_format", "default_folders"];
const PIECE_SIZE = 256 * 1024;

export interface Copied {
  rows: number;
  files: number;
}

/** Of rows in any order. */
class Digest {
  rows = 0;
  sum = 0n;

  add(row: readonly SqlValue[]): void {
    const plain = row.map((value) => (value instanceof Uint8Array ? [value.toBase64()] : value));
    this.sum += BigInt(`0x${Bun.CryptoHasher.hash("sha256", JSON.stringify(plain), "hex")}`);
    this.rows++;
  }
}

async function* rowsOf(side: Side, { name, columns }: Table): AsyncGenerator<SqlValue[][]> {
  // SQLite lets a fraction into a column of integers, as into a time that was worked out.
  const whole = (value: SqlValue, at: number): SqlValue =>
    typeof value === "number" && columns[at]?.type === "INTEGER" ? Math.round(value) : value;
  const names = columns.map((column) => column.name).join(", ");
  for await (const rows of side.scan(`SELECT ${names} FROM ${name}`)) {
    yield rows.map((row) => row.map(whole));
  }
}

async function copyTable(source: Side, target: Side, table: Table): Promise<number> {
  const { name, columns } = table;
  const insert = `INSERT INTO ${name} (${columns.map((column) => column.name).join(", ")})
    VALUES (${columns.map(() => "?").join(", ")})`;
  const sent = new Digest();
  await target.sql.run(`DELETE FROM ${name}`);
  for await (const rows of rowsOf(source, table)) {
    for (const row of rows) sent.add(row);
    // All at once, so that they share a round trip.
    await Promise.all(rows.map((row) => target.sql.run(insert, ...row)));
  }
  if (table.givesIds) await target.setLastId(name, await source.lastId(name));

  const stored = new Digest();
  for await (const rows of rowsOf(target, table)) {
    for (const row of rows) stored.add(row);
  }
  if (stored.sum !== sent.sum) throw new MoveError(`the copy of the table ${name} differs`);
  return sent.rows;
}

/** Returns the digest of the file. */
async function readFile(
  storage: FileStorage,
  file: string,
  take?: (piece: Buffer) => Promise<void>,
): Promise<string> {
  await using reader = await storage.open(file);
  const hash = new Bun.CryptoHasher("sha256");
  for (let position = 0; position < reader.size; position += PIECE_SIZE) {
    const piece = await reader.read(position, PIECE_SIZE);
    hash.update(piece);
    await take?.(piece);
  }
  return hash.digest("hex");
}

async function copyFile(source: Side, target: Side, file: string): Promise<void> {
  const writer = await target.files.create(file);
  await using cleanup = new AsyncDisposableStack();
  cleanup.defer(() => writer.close());
  const sent = await readFile(source.files, file, (piece) => writer.append(piece));
  await writer.sync();
  if ((await readFile(target.files, file)) !== sent) {
    throw new MoveError(`the copy of the body ${file} differs`);
  }
}

async function requireEmpty(target: Side, tables: Table[]): Promise<void> {
  for (const { name } of tables) {
    if (SEEDED_TABLES.includes(name)) continue;
    if (!(await target.sql.get(`SELECT 1 FROM ${name} LIMIT 1`))) continue;
    const advice = "name another database or schema in store.url, or drop this one";
    throw new MoveError(`the target is not empty (it has ${name}); ${advice}`);
  }
}

/** Only reads `source`. */
export async function copyStore(source: Side, target: Side): Promise<Copied> {
  const tables = listTables();
  await requireEmpty(target, tables);
  const copied = { rows: 0, files: 0 };
  // Files first, because no body may name one that is not there.
  for await (const rows of source.scan("SELECT file FROM bodies WHERE file IS NOT NULL")) {
    for (const [file] of rows) await copyFile(source, target, String(file));
    copied.files += rows.length;
  }
  for (const table of tables) copied.rows += await copyTable(source, target, table);
  return copied;
}
