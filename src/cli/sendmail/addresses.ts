// Addresses as programs give them to sendmail: with display names, in lists, without a domain.
import { readFile } from "node:fs/promises";
import { formatAddress } from "../../message/address.ts";
import { parseMailboxes, toAddress } from "../../message/address-list.ts";
import {
  fieldValues,
  fromByteString,
  type HeaderField,
  toByteString,
} from "../../message/header.ts";
import { CommandError } from "../command.ts";

const STAND_IN = "bare.invalid";

function parseList(bytes: string): string[] {
  return parseMailboxes(bytes).map((mailbox) => {
    const address = toAddress({ ...mailbox, domain: mailbox.domain || STAND_IN });
    if (address) return formatAddress(address).replace(`@${STAND_IN}`, "");
    const written = fromByteString(bytes.slice(0, 200));
    throw new CommandError("dataError", `sendmail: bad address in ${JSON.stringify(written)}`);
  });
}

export function parseAddresses(text: string): string[] {
  return parseList(toByteString(text));
}

/** Empty for the null sender. */
export function parseSender(text: string): string {
  if (/^\s*(?:<\s*>)?\s*$/.test(text)) return "";
  const [sender, ...others] = parseAddresses(text);
  if (sender !== undefined && others.length === 0) return sender;
  throw new CommandError("usage", "sendmail: the sender must be one address");
}

/** For `-t`. A message that is sent on goes only to those it is sent on to (RFC 5322 §3.6.6). */
export function headerRecipients(fields: readonly HeaderField[]): string[] {
  const prefix = fields.some(({ name }) => name.startsWith("resent-")) ? "resent-" : "";
  return ["to", "cc", "bcc"]
    .flatMap((name) => fieldValues(fields, prefix + name))
    .flatMap(parseList);
}

export async function currentUser(): Promise<{ login: string; fullName?: string }> {
  const uid = String(process.getuid?.());
  const passwd = await readFile("/etc/passwd", "utf8").catch(() => "");
  const entries = passwd.split("\n").map((line) => line.split(":"));
  const [name, , , , gecos] = entries.find((entry) => entry[2] === uid) ?? [];
  // Users from a directory service are not in the file.
  const login = name || process.env.LOGNAME || process.env.USER || uid;
  return { login, fullName: process.env.NAME || gecos?.split(",")[0] || undefined };
}
