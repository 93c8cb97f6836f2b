import { HeaderReader, MAX_HEADER_SIZE } from "../../intake/content.ts";
import type { HeaderField } from "../../message/header.ts";
import { CommandError } from "../command.ts";
import { print } from "../output.ts";
import { currentUser, headerRecipients, parseAddresses, parseSender } from "./addresses.ts";
import type { Destination } from "./destination.ts";
import type { Input } from "./input.ts";
import type { Options } from "./options.ts";

const MAX_NAME_LENGTH = 200;

/** Reads as far as the header goes. `start` is all that was read. */
async function readHeader(
  content: AsyncIterator<Buffer>,
): Promise<{ fields: HeaderField[]; start: Buffer[] }> {
  const reader = new HeaderReader();
  const start: Buffer[] = [];
  for (let next = await content.next(); !next.done; next = await content.next()) {
    start.push(next.value);
    const header = reader.push(next.value);
    if (header === "too-large") {
      const problem = `the header is larger than ${MAX_HEADER_SIZE} bytes`;
      throw new CommandError("dataError", `sendmail: ${problem}`);
    }
    if (header) return { fields: header.fields, start };
  }
  return { fields: reader.end().fields, start };
}

export async function send(
  options: Options,
  input: Input,
  destination: Destination,
): Promise<void> {
  const { mode, readsHeader, notify, ret, envelopeId, verp } = options;
  const user = await currentUser();
  const sender = parseSender(options.sender ?? user.login);
  const given = options.recipients.flatMap(parseAddresses);
  if (given.length === 0 && !readsHeader) {
    throw new CommandError("usage", "sendmail: name a recipient, or use -t");
  }

  const verify = mode === "verify";
  const rest = input.message(options.keepsDots ? "keep" : "end");
  const { fields, start } =
    verify && !readsHeader ? { fields: [], start: [] } : await readHeader(rest);
  const recipients = [...new Set([...given, ...(readsHeader ? headerRecipients(fields) : [])])];
  if (recipients.length === 0) {
    throw new CommandError("dataError", "sendmail: the header names no recipient");
  }

  async function* content(): AsyncGenerator<Buffer> {
    yield* start;
    yield* rest;
  }
  const { login } = user;
  const fullName = (options.fullName ?? user.fullName)?.slice(0, MAX_NAME_LENGTH);
  const envelope = { sender, login, fullName, recipients, notify, ret, envelopeId, verp, verify };
  await destination.drop(envelope, verify ? [] : content());
  if (verify) await print(`A report will be mailed to <${sender || login}>.`);
}
