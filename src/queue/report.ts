// Delivery status notifications (RFC 3464; RFC 6533 where an address goes beyond ASCII).

import { errorText } from "../base/errors.ts";
import type { Config } from "../config/schema.ts";
import { readTextFile, TextFileError } from "../config/text-file.ts";
import type { DeliveryResult } from "../delivery/transport.ts";
import type { Logger } from "../log/logger.ts";
import { isAscii } from "../message/address.ts";
import {
  composeMessage,
  type HeaderValues,
  multipart,
  newMessageId,
  parseNamedAddress,
  streamMessage,
  textPart,
  verbatimPart,
} from "../message/compose.ts";
import { decodeXtext } from "../message/dsn-parameters.ts";
import { formatDate, joinFields, makeField } from "../message/header.ts";
import { formatVerdict } from "../message/verdict.ts";
import type { BodyFiles } from "../store/bodies/files.ts";
import type { BodyContent } from "../store/bodies/rows.ts";
import type { QueuedMessage, QueuedRecipient } from "../store/queue/entries.ts";

// The wording of reports: ours, or the admin's from a file in the format of Postfix's bounce(5).

interface Template {
  /** Its address may lack a domain. */
  readonly from: string;
  readonly subject: string;
  readonly postmasterSubject: string;
  /** With `\n` line ends. */
  readonly text: string;
}

const KINDS = ["failure", "delay", "success", "verify"] as const;
type Templates = Record<(typeof KINDS)[number], Template>;

const MAX_FILE_SIZE = 256 * 1024;
const HEADERS: Record<string, keyof Template | undefined> = {
  from: "from",
  subject: "subject",
  "postmaster-subject": "postmasterSubject",
};
const UNITS = { seconds: 1, minutes: 60, hours: 3600, days: 86_400, weeks: 604_800 };

type Fail = (line: number, problem: string) => never;

function builtInTemplates({ hostname }: Config): Templates {
  const template = (subject: string, text: string): Template => ({
    from: "Mail Delivery System <MAILER-DAEMON>",
    subject,
    postmasterSubject: `Postmaster copy: ${subject}`,
    text: `This is the mail server at ${hostname}.\n\n${text}`,
  });
  return {
    failure: template(
      "Undelivered mail returned to sender",
      "Your message could not be delivered to the recipients below.",
    ),
    delay: template(
      "Delayed mail (still being tried)",
      "Your message has not reached the recipients below yet.\nYou need not send it again.",
    ),
    success: template(
      "Mail delivery report",
      "Your message was delivered or passed on, as you asked to be told.",
    ),
    verify: template("Mail routing report", "This is where mail to these addresses would go."),
  };
}

function variables({ hostname, domains, queue }: Config): Map<string, string> {
  const [domain = hostname] = domains;
  const known = { myhostname: hostname, mydomain: domain, myorigin: domain };
  const values = new Map(Object.entries({ ...known, mail_name: "Pillarbox" }));
  const times = { delay_warning_time: queue.delay_warning, maximal_queue_lifetime: queue.lifetime };
  for (const [name, ms] of Object.entries(times)) {
    for (const [unit, seconds] of Object.entries(UNITS)) {
      values.set(`${name}_${unit}`, String(Math.floor(ms / 1000 / seconds)));
    }
  }
  return values;
}

/** `lines` stand between `<<EOF` and `EOF`; `fail` counts them from 0. */
function parseTemplate(lines: string[], config: Config, fail: Fail): Partial<Template> {
  const template: { -readonly [Key in keyof Template]?: string } = {};
  let at = 0;
  for (; /^[\w-]+:/.test(lines[at] ?? ""); at++) {
    const [, name = "", value = ""] = /^([\w-]+):\s*(.*?)\s*$/s.exec(lines[at] ?? "") ?? [];
    // The file is read as Unicode, and the text is sent as UTF-8.
    if (name.toLowerCase() === "charset") continue;
    const key = HEADERS[name.toLowerCase()];
    if (typeof key !== "string") {
      fail(at, `unknown header ${name}; expected Charset, From, Subject or Postmaster-Subject`);
    }
    if (!isAscii(value)) fail(at, `${name} must be ASCII; use an RFC 2047 encoded word`);
    if (key === "from" && !parseNamedAddress(value, "localhost"))
      fail(at, "From must hold one address");
    if (value) template[key] = value;
  }

  const values = variables(config);
  const expanded = lines.slice(at).map((line, index) =>
    line.replace(/\$(?:\$|\{[^}]*\}|\([^)]*\)|\w+)/g, (reference) => {
      if (reference === "$$") return "$";
      const value = values.get(reference.replace(/[${}()]/g, ""));
      return value ?? fail(at + index, `unknown name ${reference}; write $$ for a dollar sign`);
    }),
  );
  const text = expanded.join("\n").replace(/^\n+/, "").trimEnd();
  return text ? { ...template, text } : template;
}

/** Throws a TextFileError that names the line. What the file leaves out stays built in. */
export async function readTemplates(config: Config): Promise<Templates> {
  const templates = builtInTemplates(config);
  if (!config.queue.bounce_template_file) return templates;
  const path = config.resolvePath(config.queue.bounce_template_file);
  const lines = (await readTextFile(path, MAX_FILE_SIZE)).text.split("\n");
  const fail: Fail = (line, problem) => {
    throw new TextFileError(`${path}:${line + 1}: ${problem}`);
  };

  for (let at = 0; at < lines.length; at++) {
    const line = lines[at]?.trim() ?? "";
    if (line === "" || line.startsWith("#")) continue;
    const [, name = "", marker] = /^(\w+)_template\s*=\s*<<\s*(\w+)$/i.exec(line) ?? [];
    const kind = KINDS.find((known) => known === name.toLowerCase());
    if (!kind) fail(at, `expected NAME_template = <<EOF, with one of ${KINDS.join(", ")} as NAME`);
    const start = at + 1;
    const end = lines.findIndex((other, index) => index >= start && other.trim() === marker);
    if (end < 0) fail(at, `no line with ${marker} ends this template`);
    const failInside: Fail = (index, problem) => fail(start + index, problem);
    const own = parseTemplate(lines.slice(start, end), config, failInside);
    templates[kind] = { ...templates[kind], ...own };
    at = end;
  }
  return templates;
}

/** A file that has gone bad since it was checked must not stop the reports. */
export function currentTemplates(config: Config, log: Logger): Promise<Templates> {
  return readTemplates(config).catch((error: unknown) => {
    log.error({ error: errorText(error) }, "using the built-in wording for reports");
    return builtInTemplates(config);
  });
}

export type ReportKind = "failure" | "delay" | "success";

interface ReportedRecipient {
  readonly recipient: QueuedRecipient;
  readonly result: DeliveryResult;
}

export interface OwedReport {
  readonly kind: ReportKind;
  readonly recipients: readonly ReportedRecipient[];
  /** It is for the postmaster: a `copy`, which has only the header, or `instead` of the sender. */
  readonly postmaster?: "copy" | "instead";
  /** The user whose script has rejected the message. */
  readonly account?: string;
}

interface Report extends OwedReport {
  readonly config: Config;
  readonly template: Template;
  readonly to: string;
  readonly message: QueuedMessage;
  readonly body: BodyContent;
  readonly now: number;
  readonly retryUntil: number;
}

/** Larger messages come back as their header alone (RFC 3461 §6.2). */
const MAX_RETURNED_UNASKED = 64 * 1024;
const MAX_RETURNED_ON_REQUEST = 10 * 1024 * 1024;
/** No header that intake accepts is longer. */
const MAX_HEADER_SIZE = 512 * 1024;

function fields(pairs: [name: string, value: string | undefined][]): string {
  return joinFields(pairs.flatMap(([name, value]) => (value ? makeField(name, value) : [])));
}

function printable(text: string): string {
  return text.replace(/[^ -~]+/g, " ");
}

/** Only the address that the sender used is named: where an alias leads is not their business. */
function explanation(report: Report): string {
  const { kind, template, message, recipients, retryUntil } = report;
  const paragraphs = [
    report.postmaster
      ? `Mail from <${message.sender}> has not reached the recipients below.`
      : template.text,
  ];
  for (const { recipient, result } of recipients) {
    const { remote, verdict } = result;
    const reason = printable(remote ? `${remote.host} said: ${remote.reply}` : verdict.text);
    const expired = kind === "failure" && verdict.code < 500;
    const lines = [`<${recipient.original}>`, ...(reason.match(/.{1,72}(?: |$)|.{72}/g) ?? [])];
    if (expired) lines.push("It was tried for as long as this server keeps mail.");
    paragraphs.push(lines.map((line) => line.trimEnd()).join("\n    "));
  }
  if (kind === "delay") paragraphs.push(`It will be tried until ${formatDate(retryUntil)}.`);
  return paragraphs.join("\n\n");
}

function actionOf(kind: ReportKind, result: DeliveryResult): string {
  if (kind === "success") return result.remote || result.relayed ? "relayed" : "delivered";
  return kind === "delay" ? "delayed" : "failed";
}

function recipientStatus(report: Report, { recipient, result }: ReportedRecipient): string {
  const { original, dsn } = recipient;
  const { remote, verdict } = result;
  const diagnostic = printable(remote?.reply ?? formatVerdict(verdict));
  return fields([
    ["Original-Recipient", dsn.originalRecipient && decodeXtext(dsn.originalRecipient)],
    ["Final-Recipient", `${isAscii(original) ? "rfc822" : "utf-8"}; ${original}`],
    ["Action", actionOf(report.kind, result)],
    ["Status", verdict.status],
    ["Remote-MTA", remote && `dns; ${remote.host}`],
    ["Diagnostic-Code", `smtp; ${diagnostic}`],
    ["Last-Attempt-Date", formatDate(report.now)],
    ["Will-Retry-Until", report.kind === "delay" ? formatDate(report.retryUntil) : undefined],
  ]);
}

function deliveryStatus(report: Report): string {
  const { dsn, id, arrivedAt } = report.message;
  const perMessage = fields([
    ["Original-Envelope-Id", dsn.envelopeId && decodeXtext(dsn.envelopeId)],
    ["Reporting-MTA", `dns; ${report.config.hostname}`],
    ["Arrival-Date", formatDate(arrivedAt)],
    ["X-Pillarbox-Queue-ID", id],
  ]);
  return [perMessage, ...report.recipients.map((one) => recipientStatus(report, one))].join("\r\n");
}

function returnsWholeMessage({ kind, message, body, postmaster }: Report): boolean {
  if (postmaster === "copy") return false;
  // RFC 3461 §4.3: RET applies to failures only.
  // RFC 8689 §5: the way back may be less safe than the sender demanded.
  if (kind !== "failure" || message.dsn.ret === "HDRS" || message.tls === "required") return false;
  return body.size <= (message.dsn.ret ? MAX_RETURNED_ON_REQUEST : MAX_RETURNED_UNASKED);
}

async function readHeader(bodies: BodyFiles, body: BodyContent): Promise<Buffer> {
  const start = await bodies.read(body, 0, Math.min(body.size, MAX_HEADER_SIZE));
  if (start.toString("latin1", 0, 2) === "\r\n") return Buffer.alloc(0);
  const end = start.indexOf("\r\n\r\n");
  return end < 0 ? start : start.subarray(0, end + 2);
}

/** A body that is damaged or gone must not stop the report, which the attempt's commit waits for. */
async function* returnedContent(
  bodies: BodyFiles,
  body: BodyContent,
  whole: boolean,
): AsyncGenerator<Buffer> {
  try {
    if (whole) yield* bodies.stream(body);
    else yield await readHeader(bodies, body);
  } catch {
    yield Buffer.from("\r\n(The rest of the message could not be read from the disk.)\r\n");
  }
}

/** For all mail that is worded by a template. */
export function templateHeader(
  report: Pick<Report, "template" | "to" | "postmaster" | "config" | "now">,
): HeaderValues {
  const { template, config } = report;
  // For a From field without one: one that we sign for.
  const [domain = config.hostname] = config.domains;
  return {
    from: parseNamedAddress(template.from, domain) ?? { address: `MAILER-DAEMON@${domain}` },
    to: [{ address: report.to }],
    subject: report.postmaster ? template.postmasterSubject : template.subject,
    date: report.now,
    messageId: newMessageId(config.hostname),
    autoSubmitted: "auto-replied",
  };
}

export function composeReport(report: Report, bodies: BodyFiles): AsyncGenerator<Buffer> {
  const { message, body } = report;
  const status = deliveryStatus(report);
  const statusType = isAscii(status) ? "delivery-status" : "global-delivery-status";

  const whole = returnsWholeMessage(report);
  const isGlobal = message.smtpUtf8 && message.eightBitHeader;
  const wholeType = isGlobal ? "message/global" : "message/rfc822";
  const headerType = isGlobal ? "message/global-headers" : "text/rfc822-headers";

  const content = multipart(`report; report-type=${statusType}`, [
    textPart(explanation(report), { allowsEightBit: true }),
    verbatimPart(`message/${statusType}`, [status], !isAscii(status)),
    verbatimPart(
      whole ? wholeType : headerType,
      [message.trace, returnedContent(bodies, body, whole)],
      whole ? message.eightBit : message.eightBitHeader,
    ),
  ]);
  return streamMessage(composeMessage(templateHeader(report), content));
}
