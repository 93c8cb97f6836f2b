// The message around a report (RFC 7489 §7.2.1.1, RFC 8460 §5.3).
import { formatDate } from "../../message/header.ts";
import type { ReportKind } from "../../store/reports.ts";
import { type Heading, periodOf } from "./documents.ts";

export const TLS_REPORT_TYPE = "application/tlsrpt+gzip";

/** No line of base64 or of our own text can start with it. */
const BOUNDARY = "=_report";

export interface Packed extends Heading {
  readonly kind: ReportKind;
  readonly gzip: Buffer<ArrayBuffer>;
}

/** The header, and then the body. */
export function composeReportMail(report: Packed, to: readonly string[], now: number): Buffer[] {
  const { kind, id, domain, submitter, contact, gzip } = report;
  const isTls = kind === "tls";
  const { begin, end } = periodOf(report);
  const type = isTls ? 'multipart/report; report-type="tlsrpt"' : "multipart/mixed";
  const header = [
    `From: <${contact}>`,
    `To: ${to.map((address) => `<${address}>`).join(",\r\n ")}`,
    `Subject: Report Domain: ${domain}\r\n Submitter: ${submitter}\r\n Report-ID: <${id}>`,
    `Date: ${formatDate(now)}`,
    `Message-ID: <${id}>`,
    ...(isTls ? [`TLS-Report-Domain: ${domain}`, `TLS-Report-Submitter: ${submitter}`] : []),
    "Auto-Submitted: auto-generated",
    "MIME-Version: 1.0",
    `Content-Type: ${type}; boundary="${BOUNDARY}"`,
  ];
  const name = `${submitter}!${domain}!${begin}!${end}.${isTls ? "json" : "xml"}.gz`;
  const body = [
    "",
    `--${BOUNDARY}`,
    "Content-Type: text/plain; charset=us-ascii",
    "",
    `This is the daily ${kind.toUpperCase()} report from ${submitter} for ${domain}.`,
    `--${BOUNDARY}`,
    `Content-Type: ${isTls ? TLS_REPORT_TYPE : "application/gzip"}`,
    `Content-Disposition: attachment;\r\n filename="${name}"`,
    "Content-Transfer-Encoding: base64",
    "",
    ...(gzip.toString("base64").match(/.{1,76}/g) ?? []),
    `--${BOUNDARY}--`,
  ];
  return [header, body].map((lines) => Buffer.from(`${lines.join("\r\n")}\r\n`));
}
