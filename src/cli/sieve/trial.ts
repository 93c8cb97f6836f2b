// The message and the circumstances that `sieve test` tries a script with.
import { hostname } from "node:os";
import { sieveSection } from "../../config/sections/sieve.ts";
import { decodeText, systemReason } from "../../config/text-file.ts";
import { formatAddress } from "../../message/address.ts";
import { parseMailboxes, toAddress } from "../../message/address-list.ts";
import { firstValue, toByteString } from "../../message/header.ts";
import { LineEndRepair } from "../../message/line-ends.ts";
import { folderName } from "../../sieve/folders.ts";
import { type Host, TRACE_LEVELS } from "../../sieve/host.ts";
import { bareAddress } from "../../sieve/mail/addresses.ts";
import { Mail, sourceOf } from "../../sieve/mail/mail.ts";
import { CommandError, type Invocation } from "../command.ts";

const MAX_MAIL_BYTES = 256 * 1024 * 1024;

/** `-` is standard input. */
export async function readMail(path: string): Promise<Mail> {
  const file = path === "-" ? Bun.stdin : Bun.file(path);
  const chunks: Uint8Array[] = [];
  let size = 0;
  let saved: Buffer;
  try {
    for await (const chunk of file.stream()) {
      size += chunk.length;
      if (size > MAX_MAIL_BYTES) throw new Error(`it is larger than ${MAX_MAIL_BYTES} bytes`);
      chunks.push(chunk);
    }
    saved = Buffer.concat(chunks);
    // Mail is bytes, so only a file that an editor saved as UTF-16, or with bare CRs, is converted.
    if (saved.subarray(0, 4).includes(0) || !saved.includes("\n")) {
      saved = Buffer.from(decodeText(saved, path).text);
    }
  } catch (error) {
    throw new CommandError("failure", `cannot read ${path}: ${systemReason(error)}`);
  }
  // An editor's byte-order mark, and the line that starts a message in an mbox file.
  const [lead = ""] =
    /^(?:\xef\xbb\xbf)?(?:From [^:\n].*\r?\n)?/.exec(saved.toString("latin1", 0, 1000)) ?? [];
  return Mail.open(sourceOf(new LineEndRepair().repair(saved.subarray(lead.length))));
}

function readEnvelope({ flags }: Invocation, { fields }: Mail): Host["envelope"] {
  const given = (flag: string): string | undefined => {
    const text = flags.get(flag);
    if (text === undefined) return undefined;
    const address = flag === "-f" && text === "<>" ? "" : bareAddress(toByteString(text));
    if (address === undefined) throw new CommandError("usage", `${flag} needs a mail address`);
    return address;
  };
  const written = (...names: string[]): string | undefined =>
    names
      .flatMap((name) => parseMailboxes(firstValue(fields, name) ?? ""))
      .flatMap((mailbox) => toAddress(mailbox) ?? [])
      .map(formatAddress)[0];
  const isBounce = firstValue(fields, "return-path") === "<>";
  const sender = isBounce ? "" : written("return-path", "sender", "from");
  const originalTo =
    given("-a") ??
    given("-r") ??
    given("-u") ??
    written("envelope-to", "to") ??
    "recipient@example.com";
  return {
    from: given("-f") ?? sender ?? "sender@example.com",
    to: given("-r") ?? originalTo,
    originalTo,
  };
}

/** Adds the lines that `-T` asks for to `lines`. */
export function createTracer({ flags }: Invocation, lines: string[]): Host["trace"] {
  const option = flags.get("-T") ?? "level=actions";
  const depth = TRACE_LEVELS.findIndex((level) => option === `level=${level}`);
  if (depth < 0) throw new CommandError("usage", `-T takes level=${TRACE_LEVELS.join("|")}`);
  if (!flags.has("-t") && !flags.has("-T")) return undefined;
  return (level, place, text) => {
    const indent = TRACE_LEVELS.indexOf(level);
    if (indent <= depth) lines.push(`${place}: ${level === "matching" ? "  " : ""}${text}`);
  };
}

/** For a user of whom nothing is known. */
export function trialHost(invocation: Invocation, mail: Mail): Omit<Host, "findScript"> {
  const envelope = readEnvelope(invocation, mail);
  const defaultFolder = folderName(invocation.flags.get("-m") ?? "INBOX");
  return {
    user: envelope.to,
    envelope,
    hostname: hostname(),
    now: Date.now(),
    junk: false,
    defaultFolder,
    delimiters: "+",
    settings: sieveSection.parse({}),
    hasEveryFolder: true,
    folders: async () => [{ name: "INBOX" }],
    remembers: async () => false,
    maySend: async () => ({}),
  };
}
