import type { Transaction } from "../sql.ts";
import { HISTORY_TABLES, type HistoryTable, SHARE_OF_SIZE } from "./schema.ts";

/** What a row takes beside its block. */
const ROW_OVERHEAD = 24;
const QUEUE_ID = /"queue_id":"([^"]*)"/;
/** Only a message that was accepted has such lines. */
const AFTER_ACCEPTANCE = /"msg":"(?:accepted|delivered|deferred|failed)"\}\n$/;

/** Each line is JSON and ends with a line feed. Returns the position after them. */
export async function appendBlock(
  transaction: Transaction,
  table: HistoryTable,
  lines: readonly string[],
): Promise<number> {
  const block = Bun.zstdCompressSync(lines.join(""), { level: 1 });
  const last = await transaction.get<{ position: number | null }>(
    `SELECT max(position) AS position FROM ${table}`,
  );
  const position = (last?.position ?? 0) + block.length + ROW_OVERHEAD;
  await transaction.run(
    `INSERT INTO ${table} (position, written_at, lines) VALUES (?, ?, ?)`,
    position,
    transaction.now,
    block,
  );
  return position;
}

/** `text` is whole lines. The oldest blocks make room for them. */
export async function appendHistory(
  transaction: Transaction,
  { text, maxSize }: { text: string; maxSize: number },
): Promise<void> {
  const lines = text.match(/[^\n]*\n/g) ?? [];
  const idOf = (line: string): string | undefined => QUEUE_ID.exec(line)?.[1];
  const accepted = new Set(lines.filter((line) => AFTER_ACCEPTANCE.test(line)).map(idOf));
  accepted.delete(undefined);
  const byTable = Map.groupBy(lines, (line): HistoryTable => {
    const isMail = accepted.has(idOf(line)) && !line.endsWith('"msg":"refused"}\n');
    return isMail ? "history_mail" : "history_refusals";
  });
  for (const [table, own] of byTable) {
    const end = await appendBlock(transaction, table, own);
    const start = end - Math.floor(maxSize * SHARE_OF_SIZE[table]);
    await transaction.run(`DELETE FROM ${table} WHERE position <= ?`, start);
  }
}

/** Changes nothing, and so writes nothing, unless the oldest block is from before `cutoff`. */
export async function expireHistory(transaction: Transaction, cutoff: number): Promise<void> {
  for (const table of HISTORY_TABLES) {
    const firstKept = await transaction.get<{ position: number }>(
      `SELECT position FROM ${table} WHERE written_at >= ? ORDER BY position LIMIT 1`,
      cutoff,
    );
    const end = firstKept?.position ?? Number.MAX_SAFE_INTEGER;
    await transaction.run(`DELETE FROM ${table} WHERE position < ?`, end);
  }
}
