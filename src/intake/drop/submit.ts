// Takes one dropped file through intake. Each commit leaves a receipt for the recipients that it
// dealt with, so after a crash or a temporary refusal only the others are tried again.
import type { Logger } from "../../log/logger.ts";
import { type Address, formatAddress } from "../../message/address.ts";
import { isPermanent, isSuccess, type Verdict, verdict } from "../../message/verdict.ts";
import type { IntakeDependencies } from "../dependencies.ts";
import { MailTransaction } from "../transaction.ts";
import { type Refused, reportRoutes, returnRefused } from "./answers.ts";
import { Completion } from "./completion.ts";
import type { Dropped } from "./read.ts";

interface Recipient {
  readonly position: number;
  readonly address: string;
  readonly parsed?: Address;
}

const BAD_SENDER = verdict(501, "5.1.7", "Bad sender address syntax", "address syntax");
const BAD_RECIPIENT = verdict(501, "5.1.3", "Bad recipient address syntax", "address syntax");

/** Gives the recipients who did not get it. */
async function transact(
  transaction: MailTransaction,
  dropped: Dropped,
  recipients: readonly Recipient[],
  completion: Completion,
): Promise<Refused[]> {
  const all = (some: readonly Recipient[], decision: Verdict): Refused[] =>
    isSuccess(decision) ? [] : some.map((one) => ({ ...one, verdict: decision }));
  const start = await transaction.begin();
  if (!isSuccess(start)) return all(recipients, start);

  const { notify } = dropped.envelope;
  const accepted: Recipient[] = [];
  const refused: Refused[] = [];
  for (const recipient of recipients) {
    const { parsed } = recipient;
    const decision = parsed ? await transaction.addRecipient(parsed, { notify }) : BAD_RECIPIENT;
    if (isSuccess(decision)) accepted.push(recipient);
    else refused.push({ ...recipient, verdict: decision });
  }
  if (accepted.length === 0) return refused;

  for await (const chunk of completion.content(dropped.content(), dropped.envelope)) {
    await transaction.write(chunk);
    if (transaction.isRefused) break;
  }
  const positions = accepted.map(({ position }) => position);
  const end = await transaction.finish({ file: dropped.name, positions });
  return [...refused, ...all(accepted, end)];
}

/** Whether every recipient has now been dealt with, so that the file can go. */
export async function submitDropped(
  dependencies: IntakeDependencies,
  dropped: Dropped,
  log: Logger,
): Promise<boolean> {
  const { name, uid, envelope, size } = dropped;
  const completion = new Completion(dependencies.config());
  const done = new Set(await dependencies.store.read("readReceipts", name));
  const recipients = envelope.recipients.flatMap((text, position): Recipient[] => {
    if (done.has(position)) return [];
    const parsed = completion.address(text);
    return [{ position, parsed, address: parsed ? formatAddress(parsed) : text }];
  });
  if (recipients.length === 0) return true;

  const sender = envelope.sender === "" ? undefined : completion.address(envelope.sender);
  if (envelope.verify) {
    const to = sender ?? completion.address(envelope.login);
    const receipt = { file: name, positions: recipients.map(({ position }) => position) };
    const addresses = recipients.flatMap(({ parsed }) => parsed ?? []);
    if (to) await reportRoutes(dependencies, { receipt, to, addresses }, log);
    return true;
  }

  const { ret, envelopeId, verp, notify } = envelope;
  const origin = { ip: "127.0.0.1", helo: "localhost", extended: true, trusted: true, uid };
  const request = { sender, declaredSize: size, smtpUtf8: false, dsn: { ret, envelopeId }, verp };
  await using transaction = new MailTransaction(dependencies, origin, request, log);
  const refused =
    envelope.sender !== "" && !sender
      ? recipients.map((one) => ({ ...one, verdict: BAD_SENDER }))
      : await transact(transaction, dropped, recipients, completion);

  const failed = refused.filter((one) => isPermanent(one.verdict));
  if (failed.length > 0 && (notify?.includes("FAILURE") ?? true)) {
    const id = transaction.queueId;
    await returnRefused(dependencies, { dropped, sender, id }, failed, log.child({ queue_id: id }));
  }
  return failed.length === refused.length;
}
