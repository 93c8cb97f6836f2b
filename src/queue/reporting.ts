// Who is told what, and the queue entries that tell them.

import type { Config } from "../config/schema.ts";
import { errorText } from "../log/logger.ts";
import { formatAddress } from "../message/address.ts";
import type { Permit } from "../policy/sending.ts";
import type { BodyWriter } from "../store/bodies/files.ts";
import type { BodyContent } from "../store/bodies/rows.ts";
import type { NewEntry, QueuedMessage } from "../store/queue/entries.ts";
import type { QueueDependencies } from "./dependencies.ts";
import type { Outcome } from "./outcome.ts";
import { composeReport, type ReportedRecipient, type ReportKind } from "./report.ts";
import { timeWaited } from "./schedule.ts";
import { builtInTemplates, readTemplates, type Templates } from "./templates.ts";

export interface OwedReport {
  readonly kind: ReportKind;
  readonly recipients: readonly ReportedRecipient[];
  /** Absent: it goes to the sender. A `copy` shows the postmaster only the header. */
  readonly postmaster?: "copy" | "instead";
  /** The user whose script has rejected the message. */
  readonly account?: string;
}

export function reportRecipient(config: Config, message: QueuedMessage, owed: OwedReport): string {
  if (!owed.postmaster) return message.sender;
  const [domain = config.hostname] = config.domains;
  return formatAddress(config.queue.notice_recipient ?? { local: "postmaster", domain });
}

export function owedReports(
  { notify_classes: classes }: Config["queue"],
  message: QueuedMessage,
  outcomes: readonly Outcome[],
): OwedReport[] {
  const of = (kind: ReportKind): Outcome[] => outcomes.filter(({ report }) => report === kind);
  // A script's rejection carries its user's words, so it is that user's mail.
  const failures = Map.groupBy(of("failure"), ({ result }) => result.rejectedBy);
  const owed: OwedReport[] = [
    ...Array.from(failures, ([account, recipients]) => ({
      kind: "failure" as const,
      recipients,
      account,
    })),
    { kind: "delay", recipients: of("delay") },
    { kind: "success", recipients: of("success") },
  ];

  const failed = outcomes.filter(({ state }) => state === "failed");
  if (message.sender !== "" && classes.includes("bounce")) {
    owed.push({ kind: "failure", recipients: failed, postmaster: "copy" });
  }
  // A notice that cannot be delivered must not cause the next.
  if (message.sender === "" && classes.includes("2bounce") && !message.isPostmasterNotice) {
    owed.push({ kind: "failure", recipients: failed, postmaster: "instead" });
  }
  if (classes.includes("delay")) {
    owed.push({ kind: "delay", recipients: of("delay"), postmaster: "copy" });
  }
  return owed.filter(({ recipients }) => recipients.length > 0);
}

/** A file that has gone bad since it was checked must not stop the reports. */
export function currentTemplates({ config, log }: QueueDependencies): Promise<Templates> {
  return readTemplates(config()).catch((error: unknown) => {
    log.error({ error: errorText(error) }, "using the built-in wording for reports");
    return builtInTemplates(config());
  });
}

/** Commits nothing. */
export async function prepareReport(
  dependencies: QueueDependencies,
  { message, body }: { message: QueuedMessage; body: BodyContent },
  owed: OwedReport,
  permit: Permit,
  writer: BodyWriter,
): Promise<NewEntry> {
  const { config, store, prepareOwnMail, now } = dependencies;
  const { hostname, domains, queue } = config();
  const [domain = hostname] = domains;
  const to = reportRecipient(config(), message, owed);
  const waited = owed.recipients[0] ? timeWaited(owed.recipients[0].recipient, now()) : 0;
  const report = {
    ...owed,
    template: (await currentTemplates(dependencies))[owed.kind],
    hostname,
    domain,
    to,
    message,
    body,
    now: now(),
    retryUntil: now() + queue.lifetime - waited,
  };
  const content = composeReport(report, store.bodies);
  const entry = await prepareOwnMail({ permit, sender: "", recipients: [to], content }, writer);
  const tls = message.tls === "required" ? message.tls : undefined;
  const isPostmasterNotice = owed.postmaster && true;
  return { ...entry, message: { ...entry.message, tls, isPostmasterNotice } };
}
