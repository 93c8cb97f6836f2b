import type { Snapshot } from "../sql.ts";
import type { BodyContent } from "./body.ts";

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
