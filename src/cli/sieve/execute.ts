// `sieve test -e`: files for real, and shows outgoing mail in place of sending it.

import { filingsOf } from "../../delivery/mailbox.ts";
import { fromByteString } from "../../message/header.ts";
import { SERVER_PERMIT } from "../../policy/sending.ts";
import { EffectWriter } from "../../queue/accept.ts";
import type { Parts } from "../../server/parts.ts";
import type { Host } from "../../sieve/host.ts";
import type { Mail } from "../../sieve/mail/mail.ts";
import type { Plan } from "../../sieve/plan.ts";
import { commitBodies } from "../../store/bodies/files.ts";

/** Nothing is remembered, so a trial never keeps a real vacation reply from going out. */
export async function fileCopies(
  parts: Parts,
  account: string,
  plan: Plan,
  mail: Mail,
): Promise<void> {
  if (plan.copies.length === 0) return;
  await using effects = new EffectWriter(parts);
  const own = { permit: SERVER_PERMIT, sender: "", recipients: [], content: mail.source.stream() };
  const entry = await parts.prepareOwnMail(own, effects.newWriter());
  const prepared = await effects.prepare([{ filings: filingsOf(plan, account, mail) }]);
  await commitBodies(effects.writers, () =>
    parts.store.write("enqueue", { ...entry, ...prepared }),
  );
}

function showMail(sender: string, recipients: readonly string[], bytes: string): string {
  const text = fromByteString(bytes).replaceAll("\r\n", "\n");
  return `\nNot sent, from <${sender}> to ${recipients.join(", ")}:\n\n${text}`;
}

export async function showOutgoing({ envelope }: Host, plan: Plan, mail: Mail): Promise<string[]> {
  const shown = plan.letters.map(({ sender, recipients, header, body }) =>
    showMail(sender, recipients, `${header}\r\n${body}`),
  );
  for (const { address, trace, header } of plan.redirects) {
    const content = header === undefined ? mail.source.stream() : mail.withHeader(header);
    const bytes = Buffer.concat(await Array.fromAsync(content)).toString("latin1");
    shown.push(showMail(envelope.from, [address], trace + bytes));
  }
  return shown;
}
