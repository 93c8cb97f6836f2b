// The schema of a store as its engine sees it, in a form that does not depend on how it came about.
import { Database } from "bun:sqlite";
import { join } from "node:path";

/** ALTER TABLE leaves the text of a table spaced and quoted in its own way. */
export function sqliteSchema(dataDir: string) {
  using database = new Database(join(dataDir, "pillarbox.db"));
  const rows = database.query("SELECT sql FROM sqlite_schema WHERE sql NOTNULL ORDER BY name");
  const plain = (sql: string) =>
    sql
      .replaceAll('"', "")
      .replace(/\s+/g, " ")
      .replace(/ ?([(),]) ?/g, "$1");
  return rows.values().flat().map(plain);
}

const POSTGRES_SCHEMA = `
  WITH own AS (SELECT * FROM pg_class WHERE relnamespace = current_schema()::regnamespace)
  SELECT concat_ws(' ', relname, row_number() OVER (PARTITION BY relname ORDER BY attnum), attname,
      format_type(atttypid, atttypmod), attcollation::regcollation, attnotnull, attidentity,
      attstorage, pg_get_expr(adbin, adrelid))
    FROM own JOIN pg_attribute ON attrelid = own.oid
    LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum
    WHERE relkind = 'r' AND attnum > 0 AND NOT attisdropped
  UNION ALL SELECT concat_ws(' ', relname, conname, pg_get_constraintdef(pg_constraint.oid))
    FROM own JOIN pg_constraint ON conrelid = own.oid WHERE contype <> 'n'
  UNION ALL SELECT replace(pg_get_indexdef(oid), current_schema() || '.', '')
    FROM own WHERE relkind = 'i'
  UNION ALL SELECT relname::text FROM own WHERE relkind = 'S'
  ORDER BY 1`;

/** `url` ends with `?schema=NAME`. */
export async function postgresSchema(url: string) {
  const [database, schema] = url.split("?schema=");
  await using sql = new Bun.SQL(database, { max: 1, connection: { search_path: schema } });
  return [...(await sql.unsafe(POSTGRES_SCHEMA).values())].flat();
}
