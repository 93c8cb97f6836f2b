// The changes that one milter asks for. None takes effect unless it then takes the message.
import { parseAddress } from "../../message/address.ts";
import type { NotifyCondition } from "../../message/dsn-parameters.ts";
import { foldField, type HeaderField } from "../../message/header.ts";
import type { BodyFiles, BodyWriter } from "../../store/bodies/files.ts";
import type { Action, Answer, Arrived } from "../checker.ts";
import { type Change, type EnvelopeChange, type HeaderChange, MilterError } from "./packets.ts";

const MAX_CHANGES = 1000;
const MAX_ADDED_HEADER_SIZE = 256 * 1024;

export interface RevisionOptions {
  readonly bodies: Pick<BodyFiles, "stream">;
  /** Its caller disposes of the writer when the message is over. */
  readonly createWriter: () => BodyWriter;
  readonly maxSize: number;
  /** Values come with the blank that follows the colon. */
  readonly hasLeadingSpace: boolean;
  readonly rule: string;
}

/** Every further line is made a continuation, so no value can start a field or end the header. */
function toField({ name, value }: HeaderChange, hasLeadingSpace: boolean): HeaderField {
  const [first = "", ...rest] = value.split(/[\r\n]+/);
  const continued = rest
    .filter((line) => /[^ \t]/.test(line))
    .map((line) => (/^[ \t]/.test(line) ? line : `\t${line}`));
  const text = [`${name}:${hasLeadingSpace ? "" : " "}${first}`, ...continued].join("\r\n");
  return foldField({ name: name.toLowerCase(), raw: `${text}\r\n` });
}

export function changeHeader(
  fields: readonly HeaderField[],
  change: HeaderChange,
  hasLeadingSpace: boolean,
): readonly HeaderField[] {
  const field = toField(change, hasLeadingSpace);
  if (change.type === "add-header") return [...fields, field];
  if (change.type === "insert-header") return fields.toSpliced(change.index, 0, field);

  // Counted from 1, among the fields of that name. An empty value removes the field.
  const places = fields.flatMap(({ name }, at) => (name === field.name ? at : []));
  const place = places[Math.max(change.index, 1) - 1];
  const replacement = change.value === "" ? [] : [field];
  return fields.toSpliced(place ?? fields.length, 1, ...replacement);
}

function toAction({ type, text, parameters }: EnvelopeChange, rule: string): Action {
  if (type === "quarantine") return { type: "hold", reason: text, rule };
  const written = text.trim().replace(/^<(.*)>$/s, "$1");
  if (type === "change-sender" && written === "") return { type: "sender", rule };
  const address = parseAddress(written);
  if (!address) throw new MilterError(`it named the bad address ${JSON.stringify(text)}`);
  if (type === "change-sender") return { type: "sender", address, rule };
  if (type === "remove-recipient") return { type: "remove", address, rule };
  const asked = /\bNOTIFY=(\S+)/i.exec(parameters)?.[1]?.toUpperCase();
  if (!asked) return { type: "bcc", address, rule };
  const notify = (asked.match(/SUCCESS|FAILURE|DELAY/g) ?? []) as NotifyCondition[];
  return { type: "bcc", address, notify, rule };
}

export class Revision {
  private readonly actions: Action[] = [];
  private fields: readonly HeaderField[];
  private writer?: BodyWriter;
  private count = 0;
  private addedSize = 0;

  constructor(
    private readonly message: Arrived,
    private readonly options: RevisionOptions,
  ) {
    this.fields = message.fields;
  }

  async take(change: Change): Promise<void> {
    const { createWriter, maxSize, hasLeadingSpace, rule } = this.options;
    if (change.type === "replace-body") {
      this.writer ??= createWriter();
      if (this.writer.size + change.chunk.length > maxSize) {
        throw new MilterError("its new body is larger than smtp.max_message_size");
      }
      return this.writer.write(change.chunk);
    }
    if (++this.count > MAX_CHANGES) throw new MilterError("it asked for too many changes");
    if ("text" in change) return void this.actions.push(toAction(change, rule));
    this.addedSize += change.name.length + change.value.length;
    if (this.addedSize > MAX_ADDED_HEADER_SIZE) throw new MilterError("it added too much header");
    this.fields = changeHeader(this.fields, change, hasLeadingSpace);
  }

  async finish(): Promise<Answer> {
    const { actions, fields, message } = this;
    const stored = await this.writer?.finish();
    if (!stored && fields === message.fields) return { actions };
    const body = (): AsyncIterable<Buffer> =>
      stored ? this.options.bodies.stream(stored) : message.body();
    return { actions, revised: { ...message, fields, body } };
  }
}
