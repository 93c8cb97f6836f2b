// What a move needs to know of the tables, from the schema itself: so none can be forgotten.
import { Database } from "bun:sqlite";
import { SCHEMA } from "../schema.ts";

export interface Table {
  readonly name: string;
  readonly columns: readonly { readonly name: string; readonly type: string }[];
  readonly givesIds: boolean;
}

/** A table comes after those that it refers to. */
export function listTables(): Table[] {
  using model = new Database(":memory:");
  return SCHEMA.flatMap((statement) => {
    const name = /^CREATE TABLE (\w+)/.exec(statement)?.[1];
    if (!name) return [];
    model.run(statement);
    const columns = model
      .query<Table["columns"][number], [string]>("SELECT name, type FROM pragma_table_info(?)")
      .all(name);
    return { name, columns, givesIds: /\bid INTEGER PRIMARY KEY/.test(statement) };
  });
}
