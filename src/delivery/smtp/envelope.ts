// MAIL and RCPT, with the parameters that the server at hand understands.
import { isAscii } from "../../message/address.ts";
import type { QueuedMessage, QueuedRecipient } from "../../store/queue/entries.ts";
import type { DeliveryResult } from "../transport.ts";
import { permanent } from "./results.ts";
import type { Session } from "./session.ts";

/** Why this server cannot be given the message for this recipient, if it cannot. */
export function findObstacle(
  { extensions, endpoint }: Session,
  message: QueuedMessage,
  recipient: QueuedRecipient,
  size: number,
): DeliveryResult | undefined {
  const limit = Number(extensions.get("SIZE")?.[0]);
  if (limit > 0 && size > limit) {
    const text = `The message has ${size} bytes, and ${endpoint.host} takes only ${limit}`;
    return permanent("5.3.4", text, "SIZE");
  }
  if (extensions.has("SMTPUTF8")) return undefined;

  // RFC 6531 §3.2. Many programs ask for SMTPUTF8 with every message, so the flag alone is no need.
  const lack = `needs SMTPUTF8, which ${endpoint.host} does not offer`;
  if (!isAscii(message.sender) || !isAscii(recipient.address)) {
    return permanent("5.6.7", `An address beyond ASCII ${lack}`, "SMTPUTF8");
  }
  if (message.smtpUtf8 && message.eightBitHeader) {
    return permanent("5.6.9", `A header beyond ASCII ${lack}`, "SMTPUTF8");
  }
  return undefined;
}

/** RFC 6533 §3: without SMTPUTF8, an ORCPT beyond ASCII goes in its 7-bit form. */
function toSevenBit(originalRecipient: string): string {
  if (isAscii(originalRecipient)) return originalRecipient;
  const escaped = originalRecipient.replace(
    /[^\x00-\x7f]/gu,
    (character) => `\\x{${character.codePointAt(0)?.toString(16).toUpperCase()}}`,
  );
  return escaped.replace(/^[^;]*/, "utf-8");
}

function rcptCommand({ address, dsn }: QueuedRecipient, withDsn: boolean, utf8: boolean): string {
  const words = [`RCPT TO:<${address}>`];
  const { notify, originalRecipient: original } = dsn;
  if (withDsn && notify) words.push(`NOTIFY=${notify.join(",") || "NEVER"}`);
  if (withDsn && original) words.push(`ORCPT=${utf8 ? original : toSevenBit(original)}`);
  return words.join(" ");
}

export function envelopeCommands(
  { extensions }: Session,
  message: QueuedMessage,
  recipients: readonly QueuedRecipient[],
  size: number,
): { mail: string; rcpts: string[] } {
  // An alias can lead to an address beyond ASCII though the sender used none.
  const wantsUtf8 = message.smtpUtf8 || recipients.some(({ address }) => !isAscii(address));
  const utf8 = wantsUtf8 && extensions.has("SMTPUTF8");
  const withDsn = extensions.has("DSN");
  const { ret, envelopeId } = message.dsn;

  const words = [`MAIL FROM:<${message.sender}>`];
  if (extensions.has("SIZE")) words.push(`SIZE=${size}`);
  if (message.eightBit && extensions.has("8BITMIME")) words.push("BODY=8BITMIME");
  if (utf8) words.push("SMTPUTF8");
  if (message.tls === "required" && extensions.has("REQUIRETLS")) words.push("REQUIRETLS");
  if (withDsn && ret) words.push(`RET=${ret}`);
  if (withDsn && envelopeId) words.push(`ENVID=${envelopeId}`);
  return {
    mail: words.join(" "),
    rcpts: recipients.map((recipient) => rcptCommand(recipient, withDsn, utf8)),
  };
}
