// Programs on this machine name people without a domain, and often write no From (RFC 6409 §8).
import { hostname as machineName } from "node:os";
import type { Config } from "../../config/schema.ts";
import { type Address, isAscii, parseAddress } from "../../message/address.ts";
import { formatMailbox, qualifyField } from "../../message/address-list.ts";
import { type HeaderField, joinFields, makeField } from "../../message/header.ts";
import { LineEndRepair } from "../../message/line-ends.ts";
import { HeaderReader, type ReadHeader } from "../header-reader.ts";
import type { DropEnvelope } from "./format.ts";

const ADDRESS_FIELD = /^(?:resent-)?(?:from|sender|reply-to|to|cc|bcc)$/;
/** In UTF-8 and base64 these fit the 75 characters of an encoded word (RFC 2047 §2). */
const ENCODED_WORD_PIECE = /.{1,11}/gsu;

function encodeName(name: string): string {
  if (isAscii(name)) return name;
  const pieces = name.match(ENCODED_WORD_PIECE) ?? [];
  return pieces.map((piece) => `=?utf-8?b?${Buffer.from(piece).toString("base64")}?=`).join(" ");
}

export class Completion {
  private readonly domain: string;
  /** Mail programs make up addresses from these, but no mail is taken for them. */
  private readonly machineNames: string[];

  constructor({ domains, hostname }: Config) {
    this.domain = domains[0] ?? hostname;
    const names = ["localhost", "localhost.localdomain", hostname, machineName().toLowerCase()];
    this.machineNames = names.filter((name) => !domains.includes(name));
  }

  address(text: string): Address | undefined {
    const { domain } = this;
    const address = parseAddress(text) ?? parseAddress(`${text}@${domain}`);
    return address && this.machineNames.includes(address.domain) ? { ...address, domain } : address;
  }

  async *content(chunks: AsyncIterable<Buffer>, envelope: DropEnvelope): AsyncGenerator<Buffer> {
    const lineEnds = new LineEndRepair();
    let reader: HeaderReader | undefined = new HeaderReader();
    let unread: Buffer[] = [];
    const completed = ({ fields, rest }: ReadHeader): Buffer =>
      Buffer.concat([Buffer.from(joinFields(this.header(fields, envelope)), "latin1"), rest]);

    for await (const raw of chunks) {
      const chunk = lineEnds.repair(raw);
      if (!reader) {
        yield chunk;
        continue;
      }
      unread.push(chunk);
      const header = reader.push(chunk);
      if (!header) continue;
      // Intake refuses a header that is too large, and says why.
      yield header === "too-large" ? Buffer.concat(unread) : completed(header);
      reader = undefined;
      unread = [];
    }
    if (reader) yield completed(reader.end());
  }

  private header(fields: readonly HeaderField[], envelope: DropEnvelope): HeaderField[] {
    const qualified = fields.map((field) =>
      ADDRESS_FIELD.test(field.name) ? qualifyField(field, this.domain, this.machineNames) : field,
    );
    const author = this.address(envelope.sender || envelope.login);
    if (!author || fields.some(({ name }) => name === "from")) return qualified;
    const name = envelope.fullName && encodeName(envelope.fullName);
    return [...qualified, makeField("From", formatMailbox({ name, ...author }))];
  }
}
