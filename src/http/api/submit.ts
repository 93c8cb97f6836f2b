// Takes a message through the same stages as a submission by SMTP.
import { HTTPException } from "hono/http-exception";
import type { ContentfulStatusCode } from "hono/utils/http-status";
import type { Account } from "../../accounts/accounts.ts";
import { refusalFor } from "../../intake/refusals.ts";
import { MailTransaction } from "../../intake/transaction.ts";
import { type Address, formatAddress, formatAddressLiteral } from "../../message/address.ts";
import { LineEndRepair } from "../../message/line-ends.ts";
import { formatVerdict, isPermanent, isSuccess, type Verdict } from "../../message/verdict.ts";
import { Checks } from "../../policy/checks.ts";
import { refuse } from "../failure.ts";
import { findToken } from "../tokens.ts";
import type { Call } from "./endpoint.ts";

export interface Submission {
  readonly sender: Address;
  readonly recipients: readonly Address[];
  readonly size?: number;
  readonly content: AsyncIterable<Uint8Array> | Iterable<Uint8Array>;
}

function statusOf(verdict: Verdict): ContentfulStatusCode {
  const isPolicy = verdict.status.slice(1).startsWith(".7.");
  // Trying again would not help here, as it does an SMTP client that can split the list.
  if (verdict.status === "4.5.3") return 422;
  if (!isPermanent(verdict)) return isPolicy ? 429 : 503;
  if (verdict.status === "5.3.4") return 413;
  return isPolicy ? 403 : 422;
}

export class MailRefused extends HTTPException {
  constructor(
    readonly verdict: Verdict,
    recipient?: Address,
  ) {
    const about = recipient ? `${formatAddress(recipient)}: ` : "";
    super(statusOf(verdict), { message: about + verdict.text });
  }
}

function requireSuccess(verdict: Verdict, recipient?: Address): void {
  if (!isSuccess(verdict)) throw new MailRefused(verdict, recipient);
}

async function greet(checks: Checks): Promise<void> {
  const { log } = checks.peer;
  for (const stage of ["connect", "helo"] as const) {
    const refusal = await checks
      .ask((checker) => checker[stage]?.())
      .catch((error: unknown) => refusalFor(error, log));
    if (!refusal) continue;
    log.info({ reply: formatVerdict(refusal), rule: refusal.rule }, "refused");
    throw new MailRefused(refusal);
  }
}

async function writeContent(transaction: MailTransaction, { content }: Submission): Promise<void> {
  const lineEnds = new LineEndRepair();
  for await (const chunk of content) {
    await transaction.write(lineEnds.repair(Buffer.from(chunk)));
    if (transaction.isRefused) return;
  }
  if (!lineEnds.atLineEnd) await transaction.write(lineEnds.repair(Buffer.from("\n")));
}

/** Gives the queue id once the message is on disk. If one recipient is refused, none gets it. */
export async function submit(
  call: Call,
  account: Account,
  submission: Submission,
): Promise<string> {
  const { ip, client } = call.context.env;
  const { tls } = client.connection;
  const log = call.log.child({ user: account.name });
  // Where a request comes from earns it nothing: the token alone decides.
  const origin = {
    ip,
    helo: formatAddressLiteral(ip),
    extended: true,
    tls,
    account,
    trusted: false,
    byHttp: true,
  };
  const checks = new Checks(call.checkers, { ...origin, role: "submission", log });
  await using closing = new AsyncDisposableStack();
  closing.defer(() => checks.close());
  await greet(checks);

  const request = {
    sender: submission.sender,
    declaredSize: submission.size,
    smtpUtf8: false,
    dsn: {},
  };
  await using transaction = new MailTransaction(call, origin, request, log, checks);
  requireSuccess(await transaction.begin());
  for (const recipient of submission.recipients) {
    requireSuccess(await transaction.addRecipient(recipient, {}), recipient);
  }
  requireSuccess(await transaction.beginContent(true));
  await writeContent(transaction, submission);
  // A request that is sent slowly must not outlast its token.
  if (!(await findToken(call.store, call.context.req.raw))) {
    throw refuse(401, "The token was revoked.");
  }
  requireSuccess(await transaction.finish());
  return transaction.queueId;
}
