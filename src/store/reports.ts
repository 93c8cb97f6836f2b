// DMARC and TLS reports: the counts for those that we owe, and what others have told us.
import type { Snapshot, Transaction } from "./sql.ts";

export const reportTables: string[] = [
  `CREATE TABLE report_counts (
    day INTEGER NOT NULL,
    kind TEXT NOT NULL,
    domain TEXT NOT NULL,
    digest TEXT NOT NULL,
    details TEXT NOT NULL,
    total INTEGER NOT NULL,
    PRIMARY KEY (day, kind, domain, digest)
  )`,
  `CREATE TABLE received_reports (
    kind TEXT NOT NULL,
    domain TEXT NOT NULL,
    reporter TEXT NOT NULL,
    report_id TEXT NOT NULL,
    ended_at INTEGER NOT NULL,
    size INTEGER NOT NULL,
    details TEXT NOT NULL,
    PRIMARY KEY (kind, domain, reporter, report_id)
  )`,
];

export type ReportKind = "dmarc" | "tls";

export interface OwedKey {
  /** Whole days since 1970, in UTC. */
  readonly day: number;
  readonly kind: ReportKind;
  readonly domain: string;
}

export interface Counted {
  /** JSON */
  readonly details: string;
  readonly total: number;
}

export interface ReceivedReport {
  readonly kind: ReportKind;
  readonly domain: string;
  readonly reporter: string;
  readonly reportId: string;
  readonly endedAt: number;
  /** JSON */
  readonly details: string;
}

/** Strangers decide what arrives, so both tables have a ceiling. */
const MAX_COUNTS_PER_DAY = 50_000;
const MAX_RECEIVED_BYTES = 32 * 1024 * 1024;
/** What a row costs beside its details. */
const ROW_BYTES = 500;

export async function addReportCounts(
  transaction: Transaction,
  counts: readonly (OwedKey & Counted)[],
): Promise<void> {
  const select = "SELECT COUNT(*) FROM report_counts WHERE day = ?";
  let [[rows] = [0]] = await transaction.values<[number]>(select, counts.at(-1)?.day ?? 0);
  for (const { day, kind, domain, details, total } of counts) {
    const key = [day, kind, domain, Bun.SHA256.hash(details, "base64")];
    const isKnown = await transaction.run(
      `UPDATE report_counts SET total = total + ?
       WHERE day = ? AND kind = ? AND domain = ? AND digest = ?`,
      total,
      ...key,
    );
    if (isKnown || rows++ >= MAX_COUNTS_PER_DAY) continue;
    await transaction.run(
      `INSERT INTO report_counts (day, kind, domain, digest, details, total)
       VALUES (?, ?, ?, ?, ?, ?)`,
      ...key,
      details,
      total,
    );
  }
}

export function listOwedReports(snapshot: Snapshot, beforeDay: number): Promise<OwedKey[]> {
  const select = "SELECT DISTINCT day, kind, domain FROM report_counts WHERE day < ? ORDER BY day";
  return snapshot.all(select, beforeDay);
}

/** The largest counts first. */
export function readReportCounts(
  snapshot: Snapshot,
  { day, kind, domain, limit }: OwedKey & { limit: number },
): Promise<Counted[]> {
  return snapshot.all(
    `SELECT details, total FROM report_counts WHERE day = ? AND kind = ? AND domain = ?
     ORDER BY total DESC, digest LIMIT ?`,
    day,
    kind,
    domain,
    limit,
  );
}

export async function forgetReportCounts(
  transaction: Transaction,
  { day, kind, domain }: OwedKey,
): Promise<void> {
  const remove = "DELETE FROM report_counts WHERE day = ? AND kind = ? AND domain = ?";
  await transaction.run(remove, day, kind, domain);
}

export async function saveReceivedReport(
  transaction: Transaction,
  { kind, domain, reporter, reportId, endedAt, details }: ReceivedReport,
): Promise<"saved" | "known" | "full"> {
  const size = details.length + ROW_BYTES;
  const sum = "SELECT COALESCE(SUM(size), 0) FROM received_reports";
  const [[used] = [0]] = await transaction.values<[number]>(sum);
  if (Number(used) + size > MAX_RECEIVED_BYTES) return "full";
  const added = await transaction.run(
    `INSERT INTO received_reports (kind, domain, reporter, report_id, ended_at, size, details)
     VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO NOTHING`,
    kind,
    domain,
    reporter,
    reportId,
    endedAt,
    size,
    details,
  );
  return added > 0 ? "saved" : "known";
}

export function listReceivedReports(snapshot: Snapshot, since: number): Promise<ReceivedReport[]> {
  return snapshot.all(
    `SELECT kind, domain, reporter, report_id AS "reportId", ended_at AS "endedAt", details
     FROM received_reports WHERE ended_at >= ?`,
    since,
  );
}

export async function expireReceivedReports(
  transaction: Transaction,
  before: number,
): Promise<void> {
  await transaction.run("DELETE FROM received_reports WHERE ended_at < ?", before);
}
