// What a milter is told of a message, and the changes that it asks for.

import { isIPv6 } from "node:net";
import type { ClientName } from "../../dns/client-lookups.ts";
import { type Address, formatAddress, parseAddress } from "../../message/address.ts";
import type { NotifyCondition } from "../../message/dsn-parameters.ts";
import { foldField, type HeaderField } from "../../message/header.ts";
import type { Router } from "../../routing/router.ts";
import type { BodyFiles, BodyWriter } from "../../store/bodies/files.ts";
import {
  type Action,
  type Answer,
  type Arrived,
  commonName,
  keyBitsOf,
  type Mail,
  type Peer,
} from "../checker.ts";
import {
  type Change,
  type Decision,
  type EnvelopeChange,
  EVENTS,
  encodeStrings,
  type HeaderChange,
  MAX_SENT_SIZE,
  type Macros,
  type MilterConnection,
  MilterError,
  WANTS_LEADING_SPACE,
} from "./protocol.ts";

// What a milter is told beside each event, under Sendmail's names.

export function connectionMacros(peer: Peer, hostname: string, name: ClientName): Macros {
  const connection = peer.client?.connection;
  const certificate = connection?.trustedCertificate();
  const cipher = peer.tls?.cipher;
  return {
    j: hostname,
    v: "Pillarbox",
    _: `${name.confirmed ?? "unknown"} [${peer.ip}]`,
    daemon_name: hostname,
    daemon_addr: connection?.localIp,
    daemon_port: connection?.localPort,
    if_addr: connection?.localIp,
    client_addr: isIPv6(peer.ip) ? `IPv6:${peer.ip}` : peer.ip,
    client_port: connection?.remotePort,
    client_name: name.confirmed ?? "unknown",
    client_ptr: name.reverse ?? "unknown",
    tls_version: peer.tls?.version,
    cipher,
    cipher_bits: cipher && keyBitsOf(cipher),
    cert_subject: commonName(certificate?.subject),
    cert_issuer: commonName(certificate?.issuer),
  };
}

export function mailMacros({ account, mechanism }: Peer, { queueId, sender }: Mail): Macros {
  return {
    i: queueId,
    auth_authen: account?.name,
    auth_type: account && mechanism,
    mail_addr: sender ? formatAddress(sender) : "",
  };
}

/** They are a courtesy: a table that fails now holds no mail up here. */
export async function routeMacros(
  router: Router,
  prefix: "mail" | "rcpt",
  address?: Address,
): Promise<Macros> {
  const route = address && (await router.route(address).catch(() => undefined));
  return {
    [`${prefix}_mailer`]: route?.transport,
    [`${prefix}_host`]: route?.nextHop || address?.domain,
  };
}

// Shows a milter a message: its fields one by one, then its body in pieces.

/** Cut short rather than let a sender break the connection, and so choose the default action. */
function encodeField({ raw }: HeaderField, hasLeadingSpace: boolean): Buffer {
  const colon = raw.indexOf(":");
  const name = raw.slice(0, Math.min(colon, 998)).trimEnd();
  const value = raw.slice(colon + 1, -"\r\n".length).replaceAll("\r\n", "\n");
  const shown = hasLeadingSpace ? value : value.replace(/^ /, "");
  return encodeStrings(name, shown.slice(0, MAX_SENT_SIZE - name.length - 2));
}

/** Gives the decision of a milter that does not wait for the end. */
export async function showContent(
  link: MilterConnection,
  message: Arrived,
  macros: Macros,
): Promise<Decision | undefined> {
  for (const field of message.fields) {
    const decision = await link.tell("header", encodeField(field, link.has(WANTS_LEADING_SPACE)));
    if (decision.type === "skip") break;
    if (decision.type !== "continue") return decision;
  }
  const afterHeader = await link.tell("endOfHeader", undefined, macros);
  if (afterHeader.type !== "continue" && afterHeader.type !== "skip") return afterHeader;
  if (link.has(EVENTS.body.unwanted)) return undefined;

  for await (const chunk of message.body()) {
    for (let at = 0; at < chunk.length; at += MAX_SENT_SIZE) {
      const decision = await link.tell("body", chunk.subarray(at, at + MAX_SENT_SIZE));
      if (decision.type === "skip") return undefined;
      if (decision.type !== "continue") return decision;
    }
  }
  return undefined;
}

// The changes that one milter asks for. None takes effect unless it then takes the message.

const MAX_CHANGES = 1000;
const MAX_ADDED_HEADER_SIZE = 256 * 1024;

interface RevisionOptions {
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
