// What a migration is made of, and the tools that its steps get.
//
// A step is frozen with the release that brings it. It spells out its own SQL and constants, and
// imports no table, operation or stored type that a later format may change.
import type { FileStorage } from "../bodies/storage.ts";
import type { ExclusiveStore } from "../exclusive.ts";
import type { Transaction } from "../sql.ts";

export interface Step {
  /** Shown as progress, such as "accounts". */
  readonly name: string;
  /**
   * For the check of free space: about how many bytes the step writes, indexes included, for each
   * row that these tables have before the migration.
   */
  readonly bytesPerRow: Readonly<Record<string, number>>;
  run(migration: Migration): Promise<void>;
}

const ROWS_PER_BATCH = 1000;

export class Migration {
  readonly engine: ExclusiveStore["engine"];
  /** On SQLite foreign keys are off: nothing is checked, and no deletion cascades. */
  readonly sql: Transaction;
  /** The large bodies. Only read them: files are not part of the transaction. */
  readonly files: FileStorage;

  constructor(
    private readonly store: ExclusiveStore,
    /** Shows how much of the work in hand is done, from 0 to 1. Throws if we are to stop. */
    private readonly report: (done: number) => Promise<void>,
  ) {
    this.engine = store.engine;
    this.sql = store.sql;
    this.files = store.files;
  }

  /** Runs statements that have no parameters. */
  async run(...statements: string[]): Promise<void> {
    for (const statement of statements) {
      await this.report(0);
      await this.sql.run(statement);
    }
  }

  /**
   * Goes through a table in the order of an indexed column, for work on `key BETWEEN first AND last`.
   * A batch has `size` rows, and any more that share its last key. Rows added beyond the highest
   * key are left out.
   */
  async inBatches<Key extends number | string = number>(
    table: string,
    key: string,
    work: (first: Key, last: Key) => Promise<unknown>,
    size = ROWS_PER_BATCH,
  ): Promise<void> {
    const { sql } = this;
    const [[total, lowest, highest] = []] = await sql.values<[number, Key | null, Key]>(
      `SELECT COUNT(*), MIN(${key}), MAX(${key}) FROM ${table}`,
    );
    if (!total || highest === undefined) return;
    const keys = `SELECT ${key} FROM ${table} WHERE ${key} <= ? AND ${key}`;
    let first = lowest ?? undefined;
    for (let done = 0; first !== undefined; done += size) {
      await this.report(Math.min(1, done / total));
      const nth = `${keys} >= ? ORDER BY ${key} LIMIT 1 OFFSET ${size - 1}`;
      const last: Key = (await sql.values<[Key]>(nth, highest, first))[0]?.[0] ?? highest;
      await work(first, last);
      const next = `${keys} > ? ORDER BY ${key} LIMIT 1`;
      first = (await sql.values<[Key]>(next, highest, last))[0]?.[0];
    }
  }

  /**
   * Replaces a table with the one that `create` makes. `fill`, a statement or a function, finds the
   * rows in `old_TABLE`. References to the table and its last id carry over. Its indexes go with the
   * old table, so make them afterwards.
   */
  async replaceTable(
    table: string,
    create: string,
    fill: string | (() => Promise<void>),
  ): Promise<void> {
    const givesIds = /\bid INTEGER PRIMARY KEY AUTOINCREMENT/.test(create);
    const lastId = givesIds ? await this.store.lastId(table) : 0;
    const references =
      this.engine === "sqlite"
        ? await this.renameOnSqlite(table)
        : await this.renameOnPostgres(table);
    await this.run(create);
    if (lastId > 0) await this.store.setLastId(table, lastId);
    await (typeof fill === "string" ? this.run(fill) : fill());
    await this.run(`DROP TABLE old_${table}`, ...references);
  }

  private async renameOnSqlite(table: string): Promise<string[]> {
    // Otherwise the references of other tables would follow it to its new name.
    await this.sql.run("PRAGMA legacy_alter_table = ON");
    await this.run(
      `ALTER TABLE ${table} RENAME TO old_${table}`,
      "PRAGMA legacy_alter_table = OFF",
    );
    return [];
  }

  /** Frees every name that the new table wants. Returns the statements that refer to it again. */
  private async renameOnPostgres(table: string): Promise<string[]> {
    const oid = `CAST('${table}' AS regclass)`;
    const foreignKeys = await this.sql.values<[string, string, string]>(
      `SELECT CAST(CAST(conrelid AS regclass) AS text), CAST(conname AS text), pg_get_constraintdef(oid)
       FROM pg_constraint WHERE contype = 'f' AND ${oid} IN (conrelid, confrelid)`,
    );
    const indexesAndSequence = await this.sql.values<[string]>(
      `SELECT CAST(relname AS text) FROM pg_class
       WHERE oid IN (SELECT indexrelid FROM pg_index WHERE indrelid = ${oid})
         OR (relkind = 'S' AND oid IN (SELECT objid FROM pg_depend WHERE refobjid = ${oid}))`,
    );
    await this.run(
      ...foreignKeys.map(([owner, name]) => `ALTER TABLE ${owner} DROP CONSTRAINT ${name}`),
      ...[...indexesAndSequence.flat(), table].map((name) => {
        return `ALTER TABLE ${name} RENAME TO old_${name}`;
      }),
    );
    return foreignKeys
      .filter(([owner]) => owner !== table)
      .map(([owner, name, rule]) => `ALTER TABLE ${owner} ADD CONSTRAINT ${name} ${rule}`);
  }
}
