// A commit leaves a mark, by which a node that never got the answer finds out whether it happened.
import { DAY_MS } from "../../message/dates.ts";
import type { Transaction } from "../sql.ts";
import type { PostgresDriver } from "./driver.ts";

export interface Mark {
  readonly writer: string;
  readonly number: number;
}

/** Each commit runs this first. Only `wasCommitted` ever has to wait for it. */
export function lockWriter({ writer }: Mark): string {
  return `SELECT pg_advisory_xact_lock(${BigInt.asIntN(63, Bun.hash.xxHash64(writer))})`;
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
 * Once its writer's lock is free, the transaction in doubt has ended one way or the other. The mark
 * is written again because that waits for the synchronous standby, which the first commit may not
 * have done.
 */
export async function wasCommitted(driver: PostgresDriver, mark: Mark): Promise<boolean> {
  try {
    await driver.run(`BEGIN ISOLATION LEVEL READ COMMITTED; ${lockWriter(mark)}`);
    const touch = "UPDATE commit_marks SET made_at = made_at + 1 WHERE writer = ? AND number = ?";
    const found = await driver.run(touch, mark.writer, mark.number);
    await driver.run("COMMIT");
    return found > 0;
  } catch (error) {
    driver.link.close();
    throw error;
  }
}

export async function forgetOldMarks(transaction: Transaction): Promise<void> {
  const { clock, skipLocked } = transaction.dialect;
  await transaction.run(
    `DELETE FROM commit_marks WHERE writer IN
       (SELECT writer FROM commit_marks WHERE made_at < ${clock} - ? ${skipLocked})`,
    DAY_MS,
  );
}
