// Strangers decide how large reports are, so they are read, summed up and written off the event loop.
import { WorkerThread } from "../base/worker.ts";
import type { StoreOperations } from "../store/key-value-store.ts";
import type { Counted, ReceivedReport, ReportKind } from "../store/reports.ts";
import type { ReportMetadata } from "./documents.ts";
import type { DomainSummary } from "./parse.ts";

export interface ReportContents {
  readonly kind: ReportKind;
  readonly metadata: ReportMetadata;
  readonly counts: readonly Counted[];
}

export type ReportWork =
  | ReportContents
  | { readonly document: Uint8Array }
  | { readonly reports: readonly ReceivedReport[]; readonly most?: number };

export type ReportThread = WorkerThread<ReportWork>;

export function createReportThread(): ReportThread {
  return new WorkerThread("reports/worker.ts");
}

/** Of the reports whose period ended at `since` or later. Every list in it is cut at `most`. */
export async function summarizeReports(
  thread: ReportThread,
  store: StoreOperations,
  since: number,
  most?: number,
): Promise<DomainSummary[]> {
  const reports = await store.read("listReceivedReports", since);
  return reports.length === 0 ? [] : thread.ask({ reports, most });
}
