// header_checks(5) and body_checks.

import { TimeSlice } from "../../base/time-slice.ts";
import type { TableName } from "../../config/table-name.ts";
import {
  fromByteString,
  type HeaderField,
  parseHeader,
  toByteString,
} from "../../message/header.ts";
import { type Verdict, verdict } from "../../message/verdict.ts";
import { Lookups } from "../../routing/lookups.ts";
import type { Action, Answer, Arrived, Checker, Mail, Peer } from "../checker.ts";
import type { Gate } from "../gate.ts";
import {
  actionsOf,
  badRule,
  fieldOf,
  type Order,
  readOrder,
  splitStatus,
} from "../table-actions.ts";
import { editedBody } from "./edits.ts";
import { BodyPieces, type Piece } from "./pieces.ts";

const MAX_SHOWN_LENGTH = 100;
/** For one message, of which every line may match. */
const MAX_LOGGED = 50;
/** Beyond this many, a rule whose text varies with the line does not act again. */
const MAX_DISTINCT_ACTIONS = 100;
/** Each is held in memory until the message has come. */
const MAX_EDITS = 50_000;

function refusalOf(order: Order): Verdict {
  const { status = "5.7.1", text } = splitStatus(order.text);
  const code = status.startsWith("4") ? 451 : 550;
  return verdict(code, status.replace(/^2/, "5"), text || "Message content rejected", order.rule);
}

/** Of one message. */
class Inspection {
  private readonly pieces: BodyPieces;
  /** So that a rule acts once however many lines it matches. */
  private readonly seen = new Set<string>();
  private readonly actions: Action[] = [];
  /** What takes the place of a piece of the body, by its number. */
  private readonly edits = new Map<number, string>();
  private readonly slice = new TimeSlice();
  private pieceCount = 0;
  private refusal?: Verdict;
  private isOver = false;
  private logged = 0;

  constructor(
    private readonly gate: Gate,
    private readonly peer: Peer,
    private readonly mail: Mail,
    private readonly fields: readonly HeaderField[],
  ) {
    this.pieces = new BodyPieces(fields);
  }

  async header(): Promise<Answer> {
    let text = "";
    for (const { raw } of this.fields) {
      const piece = { kind: "field", raw } as const;
      text += this.isChecked(piece) ? await this.inspect(piece) : raw;
    }
    return { ...this.takeFindings(), fields: parseHeader(text) };
  }

  async body(chunk: Buffer, isLast: boolean): Promise<Answer> {
    for (const piece of this.pieces.push(chunk, isLast)) {
      const text = this.isChecked(piece) ? await this.inspect(piece) : piece.raw;
      if (text !== piece.raw) this.edits.set(this.pieceCount, text);
      this.pieceCount++;
      if (this.edits.size > MAX_EDITS) {
        const rule = this.gate.config().locate("policy");
        return { refusal: verdict(552, "5.3.4", "Message needs too many edits", rule) };
      }
    }
    return this.takeFindings();
  }

  end(message: Arrived): Answer | undefined {
    if (this.edits.size === 0) return undefined;
    const body = (): AsyncIterable<Buffer> => editedBody(this.fields, message.body(), this.edits);
    return { revised: { ...message, body } };
  }

  private takeFindings(): Answer {
    return { refusal: this.refusal, actions: this.actions.splice(0) };
  }

  private tablesFor(kind: Piece["kind"]): readonly TableName[] {
    const { header_checks, body_checks } = this.gate.config().policy;
    return { field: header_checks, line: body_checks, unchecked: [] }[kind];
  }

  private isChecked({ kind, raw }: Piece): boolean {
    return !this.isOver && raw !== "\r\n" && this.tablesFor(kind).length > 0;
  }

  /** Gives what takes the piece's place. */
  private async inspect({ kind, raw }: Piece): Promise<string> {
    if (this.slice.isOver) await this.slice.pass();
    const key = fromByteString(raw).replace(/\r\n$/, "").replaceAll("\r\n", "\n");
    const found = await new Lookups(this.gate).first(this.tablesFor(kind), [key]);
    if (!found) return raw;
    const order = readOrder(found.value, found.rule);
    const { verb, rule } = order;
    const { log } = this.mail;
    if (verb === "OK" || verb === "DUNNO") return raw;
    const isLogged = verb !== "IGNORE" && ++this.logged <= MAX_LOGGED;
    this.peer.dryRun?.note(
      rule,
      `${JSON.stringify(key.slice(0, MAX_SHOWN_LENGTH))}: ${found.value}`,
    );

    const written = (): string =>
      kind === "field"
        ? fieldOf(order, log).raw
        : `${toByteString(order.text.replace(/[\r\n]/g, " "))}\r\n`;
    this.isOver = verb === "REJECT" || verb === "DISCARD" || verb === "PASS";
    if (verb === "REJECT") {
      this.refusal = refusalOf(order);
      return raw;
    }
    if (["PASS", "IGNORE", "STRIP", "REPLACE", "PREPEND"].includes(verb)) {
      if (isLogged) log.info({ action: verb.toLowerCase(), rule }, "rule applied");
      if (verb === "IGNORE" || verb === "STRIP") return "";
      if (verb === "REPLACE") return written();
      return verb === "PREPEND" ? written() + raw : raw;
    }
    if (isLogged || (verb !== "INFO" && verb !== "WARN")) this.act(order);
    return raw;
  }

  private act(order: Order): void {
    const { log } = this.mail;
    const actions = actionsOf(order, this.gate.config(), log);
    if (!actions) throw badRule(log, order.rule, `${order.verb} is no action for content`);
    if (actions.length === 0) return;
    // The rules of an inline table or a database share one name, and differ only in their text.
    const text = this.seen.size < MAX_DISTINCT_ACTIONS ? order.text : "";
    const key = `${order.rule} ${order.verb} ${text}`;
    if (!this.seen.has(key)) this.actions.push(...actions);
    this.seen.add(key);
  }
}

export function createContentChecks(gate: Gate): Checker {
  return (peer) => {
    const { header_checks, body_checks } = gate.config().policy;
    if (header_checks.length + body_checks.length === 0 || peer.role === "lmtp") return undefined;
    let inspection: Inspection | undefined;
    return {
      header(mail, fields) {
        inspection = new Inspection(gate, peer, mail, fields);
        return inspection.header();
      },
      body: (_, chunk, isLast) => inspection?.body(chunk, isLast),
      end: (_, message) => inspection?.end(message),
      reset() {
        inspection = undefined;
      },
    };
  };
}
