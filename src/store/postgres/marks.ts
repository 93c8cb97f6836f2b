// A commit leaves a mark, by which a node that never got the answer finds out whether it happened.
import type { StoreUrl } from "../../config/store-url.ts";
import { DAY_MS } from "../../message/dates.ts";
import type { Transaction } from "../sql.ts";
import type { PostgresDriver } from "./driver.ts";
import { beginAlone } from "./schema.ts";

export interface Mark {
  readonly writer: string;
  readonly number: number;
}

/** Returns whether the transaction has written anything. If not, it needs no mark and no sync. */
export async function leaveMark(transaction: Transaction, mark: Mark): Promise<boolean> {
  const changed = await transaction.run(
    `INSERT INTO commit_marks (writer, number, made_at)
     SELECT ?, ?, ${transaction.dialect.clock} WHERE pg_current_xact_id_if_assigned() IS NOT NULL
     ON CONFLICT (writer) DO UPDATE SET number = excluded.number, made_at = excluded.made_at`,
    mark.writer,
    mark.number,
  );
  return changed > 0;
}

/**
 * With the lock, the transaction in doubt has ended one way or the other. The mark is written again
 * because that waits for the synchronous standby, which the first commit may not have done.
 */
export async function wasCommitted(
  driver: PostgresDriver,
  url: StoreUrl,
  { writer, number }: Mark,
): Promise<boolean> {
  try {
    await driver.run(beginAlone(url));
    const touch = "UPDATE commit_marks SET made_at = made_at + 1 WHERE writer = ? AND number = ?";
    const found = await driver.run(touch, writer, number);
    await driver.run("COMMIT");
    return found > 0;
  } catch (error) {
    driver.link.close();
    throw error;
  }
}

export async function forgetOldMarks(transaction: Transaction): Promise<void> {
  const { clock } = transaction.dialect;
  await transaction.run(`DELETE FROM commit_marks WHERE made_at < ${clock} - ?`, DAY_MS);
}
