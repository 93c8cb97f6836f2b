// A message as files and commands on this machine take it.
import { joinFields, makeField, toByteString } from "../message/header.ts";
import type { QueuedRecipient } from "../store/queue/entries.ts";
import { type Bodies, contentOf, type Delivery } from "./transport.ts";

interface LocalFormat {
  /** The flags of pipe(8). Those for fields that name a recipient take the first. */
  readonly flags: string;
  readonly nullSender?: string;
  readonly lineEnd?: string;
}

const FROM = "From ";

/** As asctime(3) writes it, in UTC. */
function postmarkDate(time: number): string {
  const [weekday, day, month, year, clock] = new Date(time).toUTCString().split(/,? /);
  return `${weekday} ${month} ${day?.replace(/^0/, " ")} ${clock} ${year}`;
}

/** The fields of final delivery (RFC 5321 §4.4, RFC 9228 §4) that the flags R, O and D ask for. */
export function deliveryFields(flags: string, sender: string, recipient?: QueuedRecipient): string {
  return joinFields([
    ...(flags.includes("R") ? [makeField("Return-Path", `<${sender}>`)] : []),
    ...(flags.includes("O") && recipient ? [makeField("X-Original-To", recipient.original)] : []),
    ...(flags.includes("D") && recipient ? [makeField("Delivered-To", recipient.address)] : []),
  ]);
}

/** Changes line ends and quotes line starts. No result depends on where the input is split. */
export async function* convertLines(
  source: AsyncIterable<Buffer>,
  { flags, lineEnd = "\n" }: LocalFormat,
): AsyncGenerator<Buffer> {
  // The line end put in front lets the first line be found like any other.
  let held = "\n";
  let isFirst = true;
  const convert = (text: string): Buffer => {
    let result = text.replaceAll("\r\n", "\n");
    if (flags.includes(">")) result = result.replaceAll(`\n${FROM}`, `\n>${FROM}`);
    if (flags.includes(".")) result = result.replaceAll("\n.", "\n..");
    if (isFirst) result = result.slice(1);
    isFirst = false;
    return Buffer.from(result.replaceAll("\n", lineEnd), "latin1");
  };
  for await (const chunk of source) {
    const text = held + chunk.toString("latin1");
    // What the next chunk could turn into a line end, or into a line to quote.
    held = /\r?\n(?:F|Fr|Fro|From)?$|\r$/.exec(text.slice(-FROM.length - 1))?.[0] ?? "";
    if (text.length > held.length) yield convert(text.slice(0, text.length - held.length));
  }
  yield convert(held.endsWith("\n") ? held : `${held}\n`);
}

export async function* localContent(
  bodies: Bodies,
  delivery: Delivery,
  format: LocalFormat,
  now: number,
): AsyncGenerator<Buffer> {
  const { flags, nullSender, lineEnd = "\n" } = format;
  const { sender } = delivery.message;
  if (flags.includes("F")) {
    // Readers take the first blank for the end of the address.
    const name = toByteString((sender || nullSender || "MAILER-DAEMON").replaceAll(" ", "_"));
    yield Buffer.from(`${FROM}${name}  ${postmarkDate(now)}${lineEnd}`, "latin1");
  }
  const fields = deliveryFields(flags, sender || (nullSender ?? ""), delivery.recipients[0]);
  yield* convertLines(contentOf(bodies, delivery, fields), format);
  if (flags.includes("B")) yield Buffer.from(lineEnd);
}
