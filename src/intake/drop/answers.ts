// `sendmail` has exited long before the server decides, so the answer goes by mail.

import type { Logger } from "../../log/logger.ts";
import { type Address, formatAddress } from "../../message/address.ts";
import { qualifyField } from "../../message/address-list.ts";
import { formatDate, joinFields, makeField } from "../../message/header.ts";
import { formatVerdict, type Verdict } from "../../message/verdict.ts";
import { SERVER_PERMIT } from "../../policy/sending.ts";
import { acceptEntry } from "../../queue/accept.ts";
import type { QueueDependencies } from "../../queue/dependencies.ts";
import { currentTemplates, prepareReport } from "../../queue/reporting.ts";
import { destinationOf } from "../../routing/route.ts";
import { type BodyWriter, commitBodies } from "../../store/bodies/files.ts";
import type { NewEntry, Receipt } from "../../store/queue/entries.ts";
import type { Dropped } from "./read.ts";

/** There is no other copy, so as much comes back as a report ever returns. */
const MAX_RETURNED = 10 * 1024 * 1024;

export interface Refused {
  readonly position: number;
  readonly address: string;
  readonly verdict: Verdict;
}

async function send(
  dependencies: QueueDependencies,
  receipt: Receipt,
  log: Logger,
  prepare: (writer: BodyWriter) => Promise<NewEntry>,
): Promise<void> {
  await using writer = dependencies.store.bodies.createWriter();
  const entry = { ...(await prepare(writer)), receipt };
  const { id } = entry.message;
  const ownLog = dependencies.log.child({ queue_id: id });
  await commitBodies([writer], () => acceptEntry(dependencies, entry, ownLog));
  log.info({ report_id: id }, "report queued");
}

/** If the sender cannot be written to, as with cron's `root` and no alias, the postmaster is. */
export async function returnRefused(
  dependencies: QueueDependencies,
  { dropped, sender, id }: { dropped: Dropped; sender?: Address; id: string },
  refused: readonly Refused[],
  log: Logger,
): Promise<void> {
  const { router, now } = dependencies;
  const { ret = "FULL", envelopeId } = dropped.envelope;
  const data = Buffer.concat(await Array.fromAsync(dropped.content(MAX_RETURNED)));
  const eightBit = data.some((byte) => byte > 0x7f);
  const message = {
    id,
    sender: sender ? formatAddress(sender) : "",
    arrivedAt: now(),
    trace: "",
    smtpUtf8: false,
    eightBitHeader: eightBit,
    eightBit,
    internal: true,
    junk: false,
    dsn: { ret: dropped.size > MAX_RETURNED ? "HDRS" : ret, envelopeId },
  } as const;
  const recipients = refused.map(({ position, address, verdict }) => ({
    recipient: { position, address, original: address, destination: "", dsn: {}, attempts: 0 },
    result: { verdict },
  }));
  const isReachable = sender !== undefined && !("refusal" in (await router.expand(sender)));
  const postmaster = isReachable ? undefined : "instead";
  const owed = { kind: "failure", recipients, postmaster } as const;
  const body = { size: data.length, data, file: null };
  const receipt = { file: dropped.name, positions: refused.map(({ position }) => position) };
  await send(dependencies, receipt, log, (writer) =>
    prepareReport(dependencies, { message, body }, owed, SERVER_PERMIT, writer),
  );
}

async function describeRoutes({ router }: QueueDependencies, address: Address): Promise<string[]> {
  const expansion = await router.expand(address);
  if ("refusal" in expansion) return [`undeliverable: ${formatVerdict(expansion.refusal)}`];
  const lines: string[] = [];
  for (const target of expansion.addresses) {
    const destination = destinationOf(await router.route(target)).replace(/:$/, "");
    lines.push(`to <${formatAddress(target)}> by ${destination}`);
  }
  return lines;
}

/** For `sendmail -bv`. No other server is asked. */
export async function reportRoutes(
  dependencies: QueueDependencies,
  { receipt, to, addresses }: { receipt: Receipt; to: Address; addresses: readonly Address[] },
  log: Logger,
): Promise<void> {
  const { config, prepareOwnMail, now } = dependencies;
  const { hostname, domains } = config();
  const { from, subject, text } = (await currentTemplates(dependencies)).verify;
  const paragraphs = [text.replaceAll("\n", "\r\n")];
  for (const address of addresses) {
    const routes = await describeRoutes(dependencies, address);
    paragraphs.push([`<${formatAddress(address)}>`, ...routes].join("\r\n    "));
  }
  const header = joinFields([
    qualifyField(makeField("From", from), domains[0] ?? hostname),
    makeField("To", `<${formatAddress(to)}>`),
    makeField("Subject", subject),
    makeField("Date", formatDate(now())),
    makeField("Message-ID", `<${crypto.randomUUID()}@${hostname}>`),
    makeField("Auto-Submitted", "auto-replied"),
    makeField("MIME-Version", "1.0"),
    makeField("Content-Type", "text/plain; charset=utf-8"),
    makeField("Content-Transfer-Encoding", "8bit"),
  ]);
  const content = [
    Buffer.from(header, "latin1"),
    Buffer.from(`\r\n${paragraphs.join("\r\n\r\n")}\r\n`),
  ];
  await send(dependencies, receipt, log, (writer) =>
    prepareOwnMail(
      { permit: SERVER_PERMIT, sender: "", recipients: [formatAddress(to)], content },
      writer,
    ),
  );
}
