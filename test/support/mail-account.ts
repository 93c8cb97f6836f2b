import { MailboxRefusal } from "../../src/mailbox/access.ts";
import { openAccount } from "../../src/mailbox/account.ts";
import { appendMessage, type NewAttributes } from "../../src/mailbox/append.ts";
import type { OpenMailbox } from "../../src/mailbox/mailbox.ts";
import { changeAcl } from "../../src/mailbox/sharing.ts";
import { startTestServer } from "./server.ts";

export const TEAM = "Shared/alice@example.org/Team";

export function add(mailbox: OpenMailbox, text: string, attributes?: NewAttributes) {
  return appendMessage(mailbox, { chunks: [Buffer.from(text)] }, attributes);
}

/** Why it was refused, or "done". */
export async function outcome(work: Promise<unknown>) {
  try {
    await work;
    return "done";
  } catch (error) {
    if (error instanceof MailboxRefusal) return error.reason;
    throw error;
  }
}

/** The accounts of Alice and Bob, with no protocol between. Alice has a folder Team. */
export async function openAccounts(toml = "") {
  const server = await startTestServer(toml);
  const alice = await openAccount(server.running.parts, "alice@example.org");
  const bob = await openAccount(server.running.parts, "bob@example.org");
  await alice.createMailbox("Team");
  const team = await alice.openMailbox("Team");
  return {
    server,
    alice,
    bob,
    team,
    /** Sets Bob's rights. */
    grant: (rights: string, mailbox: OpenMailbox = team) =>
      changeAcl(mailbox, { identifier: bob.name, mode: "replace", rights }),
    [Symbol.asyncDispose]: () => server[Symbol.asyncDispose](),
  };
}
