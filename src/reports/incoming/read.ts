// Finds the reports in a message, and keeps those that are about our domains.
import { signingDomains } from "../../authenticity/dkim-keys.ts";
import { inTimeSlices } from "../../base/time-slice.ts";
import type { Config } from "../../config/schema.ts";
import { errorText, type Logger } from "../../log/logger.ts";
import { createTransferDecoder } from "../../message/decoding.ts";
import { MimeParser, type MimePart } from "../../message/mime.ts";
import type { BodyContent } from "../../store/bodies/rows.ts";
import { StoreError } from "../../store/errors.ts";
import type { ReceivedReport } from "../../store/reports.ts";
import type { Store } from "../../store/store.ts";
import { readDocument } from "../thread.ts";
import { MAX_REPORT_BYTES, unpack } from "./unpack.ts";

const MAX_ATTACHMENTS = 3;

interface Dependencies {
  readonly config: () => Config;
  readonly store: Store;
  readonly now: () => number;
}

function attachments(part: MimePart): MimePart[] {
  if (part.type === "multipart") return (part.parts ?? []).flatMap(attachments);
  return part.type === "application" || part.subtype === "xml" ? [part] : [];
}

async function readPart(part: MimePart, content: AsyncIterable<Buffer>): Promise<ReceivedReport[]> {
  if (part.end - part.bodyStart > MAX_REPORT_BYTES) {
    throw new Error(`it is larger than ${MAX_REPORT_BYTES} bytes`);
  }
  const decoder = createTransferDecoder(part.encoding);
  const chunks: Buffer[] = [];
  for await (const chunk of inTimeSlices(content)) chunks.push(decoder.write(chunk));
  return readDocument(await unpack(Buffer.concat([...chunks, decoder.end()])));
}

function isOurs(config: Config, reported: string): boolean {
  return signingDomains(config).some((domain) => `.${reported}`.endsWith(`.${domain}`));
}

/** Throws only if the store fails. */
export async function readReports(
  { config, store, now }: Dependencies,
  body: BodyContent,
  log: Logger,
): Promise<void> {
  const parser = new MimeParser();
  for await (const chunk of inTimeSlices(store.bodies.stream(body))) parser.write(chunk);

  for (const part of attachments(parser.end()).slice(0, MAX_ATTACHMENTS)) {
    const content = store.bodies.stream(body, part.bodyStart, part.end);
    const reports = await readPart(part, content).catch((error: unknown) => {
      if (error instanceof StoreError) throw error;
      log.warn({ error: errorText(error).slice(0, 200) }, "cannot read a report");
      return [];
    });
    for (const report of reports) {
      const { kind, domain, reporter } = report;
      // One that is dated ahead would never be expired.
      const endedAt = Math.max(0, Math.floor(Math.min(report.endedAt, now())));
      const row = { ...report, endedAt };
      const isWanted = isOurs(config(), domain);
      const outcome = isWanted ? await store.write("saveReceivedReport", row) : "not ours";
      log[outcome === "full" ? "warn" : "info"]({ kind, domain, reporter, outcome }, "report read");
    }
  }
}
