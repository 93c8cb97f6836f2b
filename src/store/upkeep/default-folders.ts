// The folders that every account starts with.
import type { Snapshot, Transaction } from "../sql.ts";

export interface DefaultFolder {
  readonly name: string;
  /** Such as `\Trash`. */
  readonly specialUse: string | null;
  readonly subscribe: boolean;
}

/** What a new store holds until a server gives it those of its config. */
export const STANDARD_FOLDERS: readonly DefaultFolder[] = [
  "Sent",
  "Drafts",
  "Junk",
  "Trash",
  "Archive",
].map((name) => ({ name, specialUse: `\\${name}`, subscribe: true }));

export async function listDefaultFolders(snapshot: Snapshot): Promise<DefaultFolder[]> {
  const rows = await snapshot.values<[string, string | null, number]>(
    "SELECT name, special_use, subscribe FROM default_folders ORDER BY position",
  );
  return rows.map(([name, specialUse, subscribe]) => ({
    name,
    specialUse,
    subscribe: subscribe === 1,
  }));
}

export async function replaceDefaultFolders(
  transaction: Transaction,
  folders: readonly DefaultFolder[],
): Promise<void> {
  await transaction.run("DELETE FROM default_folders");
  for (const [position, { name, specialUse, subscribe }] of folders.entries()) {
    await transaction.run(
      "INSERT INTO default_folders (name, position, special_use, subscribe) VALUES (?, ?, ?, ?)",
      name,
      position,
      specialUse,
      Number(subscribe),
    );
  }
}

export async function defaultSpecialUse(snapshot: Snapshot, name: string): Promise<string | null> {
  const folders = await listDefaultFolders(snapshot);
  return folders.find((folder) => folder.name === name)?.specialUse ?? null;
}
