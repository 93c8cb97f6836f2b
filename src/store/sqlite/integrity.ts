import { Database } from "bun:sqlite";
import { errorText } from "../../log/logger.ts";

/** SQLite's own check of its pages and indexes. It blocks, so it is for commands only. */
export function findCorruption(path: string): string[] {
  try {
    using database = new Database(path, { readonly: true });
    database.run("PRAGMA busy_timeout = 10000");
    const lines = database.query("PRAGMA integrity_check(20)").values().flat().map(String);
    return lines.filter((line) => line !== "ok");
  } catch (error) {
    return [errorText(error)];
  }
}
