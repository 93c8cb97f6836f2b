import { answerRequests } from "../base/worker.ts";
import type { ReceivedReport } from "../store/reports.ts";
import { dmarcDocument, tlsDocument } from "./documents.ts";
import { parseReports, summarize } from "./parse.ts";
import type { ReportContents, ReportWork } from "./thread.ts";

/** Empty if it is something else. Throws if it is a report that cannot be read. */
function read(document: Uint8Array): ReceivedReport[] {
  return parseReports(document).map((report) => ({
    ...report,
    details: JSON.stringify(report.details),
  }));
}

/** In gzip. */
function write({ kind, metadata, counts }: ReportContents): Uint8Array {
  const rows = counts.map(({ details, total }) => ({ ...JSON.parse(details), total }));
  return Bun.gzipSync(kind === "tls" ? tlsDocument(metadata, rows) : dmarcDocument(metadata, rows));
}

answerRequests((work: ReportWork) => {
  if ("document" in work) return read(work.document);
  return "reports" in work ? summarize(work.reports, work.most) : write(work);
});
