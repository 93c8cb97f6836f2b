import { createHash } from "node:crypto";
import { ImapClient, literal } from "../support/imap.ts";
import { utf8 } from "../support/wire.ts";

/** The tagged reply to LOGIN. */
export async function tryLogin(client: ImapClient, user: string, password: string) {
  const replies = await client.send(`LOGIN ${literal(utf8(user))} ${literal(utf8(password))}`);
  return replies.at(-1) ?? "";
}

/** Tries one login on a connection of its own. Gives "OK", or the code of the refusal. */
export async function outcomeOf(
  server: { port(listener: string): number },
  user: string,
  password: string,
  clientIp?: string,
) {
  using client = await ImapClient.connect(server, "imap", { clientIp });
  const reply = await tryLogin(client, user, password);
  return /^NO \[(\w+)\]/.exec(reply)?.[1] ?? reply.slice(0, 2);
}

export function sha1Hash(password: string) {
  return `{SHA}${createHash("sha1").update(password).digest("base64")}`;
}
