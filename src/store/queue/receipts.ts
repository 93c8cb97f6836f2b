// A dropped file cannot be removed by the commit that takes its mail. So that commit leaves a
// receipt, and a file that is still there after a crash is not taken again.
import type { Snapshot, Transaction } from "../sql.ts";
import type { Receipt } from "./entries.ts";

export async function insertReceipt(
  transaction: Transaction,
  { file, positions }: Receipt,
): Promise<void> {
  for (const position of positions) {
    await transaction.run(
      "INSERT INTO queue_receipts (file, position) VALUES (?, ?)",
      file,
      position,
    );
  }
}

/** The positions of the file's recipients that have been dealt with. */
export async function readReceipts(snapshot: Snapshot, file: string): Promise<number[]> {
  const rows = await snapshot.values<[number]>(
    "SELECT position FROM queue_receipts WHERE file = ?",
    file,
  );
  return rows.flat();
}

/** Only once the removal of the files is synced. */
export async function forgetReceipts(
  transaction: Transaction,
  files: readonly string[],
): Promise<void> {
  for (const file of files) {
    await transaction.run("DELETE FROM queue_receipts WHERE file = ?", file);
  }
}
