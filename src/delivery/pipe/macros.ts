// The values of the macros of pipe(8), and the arguments that they make.
import {
  MACRO,
  type MESSAGE_MACROS,
  macrosIn,
  RECIPIENT_MACROS,
} from "../../config/sections/pipe.ts";
import { formatAddress, parseAddress, splitDetail } from "../../message/address.ts";
import type { QueuedRecipient } from "../../store/queue/entries.ts";
import type { Delivery } from "../transport.ts";

export type MessageValues = Record<(typeof MESSAGE_MACROS)[number], string>;
export type RecipientValues = Record<(typeof RECIPIENT_MACROS)[number], string>;
type Values = Readonly<Record<string, string>>;

function writeAddress(text: string, isQuoted: boolean, isFolded: boolean): string {
  const address = parseAddress(text);
  if (!address) return text;
  const local = isFolded ? address.local.toLowerCase() : address.local;
  return isQuoted ? formatAddress({ ...address, local }) : `${local}@${address.domain}`;
}

export function messageValues(
  { message, body, nextHop }: Delivery,
  flags: string,
  nullSender: string,
): MessageValues {
  return {
    sender: writeAddress(message.sender, flags.includes("q"), false) || nullSender,
    nexthop: flags.includes("h") ? nextHop.toLowerCase() : nextHop,
    queue_id: message.id,
    size: String(message.trace.length + body.size),
    client_address: message.client?.ip ?? "",
    client_helo: message.client?.helo ?? "",
    client_protocol: message.client?.protocol ?? "",
    client_hostname: message.client?.name ?? "",
    client_port: String(message.client?.port ?? ""),
    sasl_method: message.client?.mechanism ?? "",
    sasl_sender: message.client?.submitter ?? "",
    sasl_username: message.client?.user ?? "",
  };
}

/** Domains are in lower case already, whatever the flags. */
export function recipientValues(
  recipient: QueuedRecipient,
  flags: string,
  delimiters: string,
): RecipientValues {
  const [isQuoted, isFolded] = [flags.includes("q"), flags.includes("u")];
  const { local, domain } = parseAddress(recipient.address) ?? { local: "", domain: "" };
  const mailbox = isFolded ? local.toLowerCase() : local;
  const { base, detail = "" } = splitDetail({ local: mailbox, domain }, delimiters);
  return {
    recipient: writeAddress(recipient.address, isQuoted, isFolded),
    original_recipient: writeAddress(recipient.original, isQuoted, isFolded),
    user: base.local,
    extension: detail,
    mailbox,
    domain,
  };
}

function expand(argument: string, values: Values): string {
  return argument.replace(MACRO, (_, braced, bracketed, bare) => {
    const name: string | undefined = braced ?? bracketed ?? bare;
    return name === undefined ? "$" : (values[name] ?? "");
  });
}

function isForEachRecipient(argument: string): boolean {
  const names = macrosIn(argument);
  return RECIPIENT_MACROS.some((name) => names.includes(name));
}

/** Whether these values would turn an argument into an option. */
export function makesOption(command: readonly string[], values: Values): boolean {
  return command.some((one) => !one.startsWith("-") && expand(one, values).startsWith("-"));
}

export function expandCommand(
  command: readonly string[],
  message: MessageValues,
  recipients: readonly RecipientValues[],
): string[] {
  return command.flatMap((argument) =>
    isForEachRecipient(argument)
      ? recipients.map((recipient) => expand(argument, { ...message, ...recipient }))
      : expand(argument, message),
  );
}
