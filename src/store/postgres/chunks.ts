// The files of large bodies as rows, byte for byte what they would be on disk. Each statement commits
// by itself and takes no lock, so a slow upload holds up no one.
import type { FileReader, FileStorage, FileWriter } from "../bodies/storage.ts";
import { StoreError } from "../errors.ts";
import type { Transaction } from "../sql.ts";
import { POSTGRES } from "./driver.ts";

const FILES_PER_PAGE = 1000;
const UNNAMED = "NOT EXISTS (SELECT 1 FROM bodies WHERE bodies.file = body_files.file)";

type Lend = <Result>(work: (driver: Transaction) => Promise<Result>) => Promise<Result>;

export class ChunkStorage implements FileStorage {
  constructor(private readonly lend: Lend) {}

  async create(file: string): Promise<FileWriter> {
    const insert = `INSERT INTO body_files (file, size, modified_at) VALUES (?, 0, ${POSTGRES.clock})`;
    await this.lend((driver) => driver.run(insert, file));
    let size = 0;
    const requireRow = (changed: number): void => {
      if (changed === 0) throw new StoreError("unavailable", `part of the body ${file} was lost`);
    };
    return {
      append: async (data) => {
        requireRow(await this.lend((driver) => this.insertChunk(driver, file, size, data)));
        size += data.length;
      },
      sync: async () => {
        const finish = "UPDATE body_files SET finished = file WHERE file = ? AND size = ?";
        requireRow(await this.lend((driver) => driver.run(finish, file, size)));
      },
      close: async () => {},
    };
  }

  async open(file: string): Promise<FileReader> {
    const select = "SELECT size FROM body_files WHERE file = ?";
    const row = await this.lend((driver) => driver.get<{ size: number }>(select, file));
    if (!row) throw new StoreError("unavailable", "it is not in the database");
    return {
      size: row.size,
      read: (position, size) => this.read(file, position, size),
      [Symbol.asyncDispose]: async () => {},
    };
  }

  async remove(file: string): Promise<void> {
    const statement = `DELETE FROM body_files WHERE file = ? AND ${UNNAMED}`;
    await this.lend((driver) => driver.run(statement, file));
  }

  async *listForSweep(): AsyncGenerator<string[]> {
    const select = `SELECT file FROM body_files WHERE file > ? AND ${UNNAMED} ORDER BY file LIMIT ?`;
    for (let after: string | undefined = ""; after !== undefined; ) {
      const from: string = after;
      const rows = await this.lend((driver) =>
        driver.values<[string]>(select, from, FILES_PER_PAGE),
      );
      yield rows.flat();
      after = rows[FILES_PER_PAGE - 1]?.[0];
    }
  }

  async modifiedAt(file: string): Promise<number | undefined> {
    const select = "SELECT modified_at AS at FROM body_files WHERE file = ?";
    return (await this.lend((driver) => driver.get<{ at: number }>(select, file)))?.at;
  }

  /** Adds nothing unless the file ends at `start`, so it can have no gap. */
  private insertChunk(
    driver: Transaction,
    file: string,
    start: number,
    data: Uint8Array,
  ): Promise<number> {
    return driver.run(
      `WITH grown AS (
         UPDATE body_files SET size = size + ?, modified_at = ${POSTGRES.clock}
         WHERE file = ? AND size = ? RETURNING file)
       INSERT INTO body_chunks (file, start, data) SELECT file, ?, ? FROM grown`,
      data.length,
      file,
      start,
      start,
      data,
    );
  }

  private async read(file: string, position: number, size: number): Promise<Buffer> {
    const chunks = await this.lend((driver) =>
      driver.values<[number, Uint8Array]>(
        `SELECT start, data FROM body_chunks WHERE file = ? AND start < ?
           AND start >= (SELECT max(start) FROM body_chunks WHERE file = ? AND start <= ?)
         ORDER BY start`,
        file,
        position + size,
        file,
        position,
      ),
    );
    const offset = position - (chunks[0]?.[0] ?? 0);
    return Buffer.concat(chunks.map(([, data]) => data)).subarray(offset, offset + size);
  }
}
