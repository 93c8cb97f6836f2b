import { answerRequests } from "../base/worker.ts";
import type { ReceivedReport } from "../store/reports.ts";
import { dmarcDocument, tlsDocument } from "./documents.ts";
import { parseReports } from "./parse.ts";
import { summarize } from "./summary.ts";
import type { Draft, ReportWork } from "./thread.ts";

function read(document: Uint8Array): ReceivedReport[] {
  return parseReports(document).map((report) => ({
    ...report,
    details: JSON.stringify(report.details),
  }));
}

function write({ kind, heading, counts }: Draft): Uint8Array {
  const rows = counts.map(({ details, total }) => ({ ...JSON.parse(details), total }));
  return Bun.gzipSync(kind === "tls" ? tlsDocument(heading, rows) : dmarcDocument(heading, rows));
}

answerRequests((work: ReportWork) => {
  if ("document" in work) return read(work.document);
  return "reports" in work ? summarize(work.reports, work.most) : write(work);
});
