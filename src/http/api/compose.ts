// Makes a MIME message of its parts. Intake adds the Date and Message-ID.
import { isAscii } from "../../message/address.ts";
import { addressField, plainContent, plainField, textField } from "../../message/compose.ts";
import { type HeaderField, joinFields, toByteString } from "../../message/header.ts";

interface Attachment {
  readonly filename: string;
  readonly content_type: string;
  readonly base64: string;
}

export interface Draft {
  readonly from: string;
  readonly to: readonly string[];
  readonly cc: readonly string[];
  readonly reply_to: readonly string[];
  readonly subject: string;
  readonly text?: string;
  readonly html?: string;
  readonly attachments: readonly Attachment[];
}

interface Part {
  readonly fields: HeaderField[];
  readonly body: string;
}

function format({ fields, body }: Part): string {
  return `${joinFields(fields)}\r\n${body}`;
}

function inBase64(type: string, bytes: Buffer): Part {
  return {
    fields: [plainField("Content-Type", type), plainField("Content-Transfer-Encoding", "base64")],
    body: bytes.toString("base64").replace(/.{1,76}/g, "$&\r\n"),
  };
}

/** RFC 2231 §4, in pieces that keep the lines short (§3). */
function nameParameter(filename: string): string {
  if (isAscii(filename)) return `filename="${filename.replace(/["\\]/g, "\\$&")}"`;
  const encode = (piece: string): string =>
    Buffer.from(piece).toString("hex").toUpperCase().replace(/../g, "%$&");
  const pieces = (filename.match(/.{1,8}/gsu) ?? []).map(encode);
  return pieces
    .map((piece, index) => `filename*${index}*=${index === 0 ? "utf-8''" : ""}${piece}`)
    .join("; ");
}

function attach({ filename, content_type, base64 }: Attachment): Part {
  const { fields, body } = inBase64(content_type, Buffer.from(base64, "base64"));
  const disposition = plainField("Content-Disposition", `attachment; ${nameParameter(filename)}`);
  return { fields: [...fields, disposition], body };
}

function join(subtype: string, parts: readonly Part[]): Part {
  if (parts.length <= 1) return parts[0] ?? plainContent("");
  const boundary = crypto.randomUUID();
  const body = parts.map((part) => `--${boundary}\r\n${format(part)}\r\n`).join("");
  return {
    fields: [plainField("Content-Type", `multipart/${subtype}; boundary="${boundary}"`)],
    body: `${body}--${boundary}--\r\n`,
  };
}

export function compose(draft: Draft): Buffer {
  const versions: Part[] = [];
  if (draft.text !== undefined) versions.push(plainContent(toByteString(draft.text)));
  if (draft.html !== undefined) {
    versions.push(inBase64("text/html; charset=utf-8", Buffer.from(draft.html)));
  }
  const { fields, body } = join("mixed", [
    join("alternative", versions),
    ...draft.attachments.map(attach),
  ]);

  const people = { From: [draft.from], To: draft.to, Cc: draft.cc, "Reply-To": draft.reply_to };
  const header = [
    ...Object.entries(people)
      .filter(([, values]) => values.length > 0)
      .map(([name, values]) => addressField(name, values.map(toByteString))),
    textField("Subject", toByteString(draft.subject)),
    plainField("MIME-Version", "1.0"),
    ...fields,
  ];
  return Buffer.from(format({ fields: header, body }), "latin1");
}
