// header_checks(5) and body_checks.
import type { TableName } from "../../config/table-name.ts";
import {
  fromByteString,
  type HeaderField,
  parseHeader,
  toByteString,
} from "../../message/header.ts";
import { type Verdict, verdict } from "../../message/verdict.ts";
import { Lookups } from "../../routing/lookups.ts";
import type { Action, Answer, Checker, Mail, Peer } from "../checker.ts";
import type { Gate } from "../gate.ts";
import {
  actionsOf,
  badRule,
  fieldOf,
  type Order,
  readOrder,
  splitStatus,
} from "../table-actions.ts";
import { BodyPieces, type Piece } from "./pieces.ts";

const MAX_SHOWN_LENGTH = 100;
/** For one message, of which every line may match. */
const MAX_LOGGED = 50;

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
    const text = await this.inspectAll(this.fields.map(({ raw }) => ({ kind: "field", raw })));
    return { ...this.takeFindings(), fields: parseHeader(text) };
  }

  async body(chunk: Buffer, isLast: boolean): Promise<Answer> {
    const text = await this.inspectAll(this.pieces.push(chunk, isLast));
    return { ...this.takeFindings(), chunk: Buffer.from(text, "latin1") };
  }

  private takeFindings(): Answer {
    return { refusal: this.refusal, actions: this.actions.splice(0) };
  }

  private async inspectAll(pieces: Iterable<Piece>): Promise<string> {
    const { header_checks, body_checks } = this.gate.config().policy;
    const tablesFor = { field: header_checks, line: body_checks, unchecked: [] };
    let text = "";
    for (const piece of pieces) {
      const tables = tablesFor[piece.kind];
      const isSkipped = this.isOver || tables.length === 0 || piece.raw === "\r\n";
      text += isSkipped ? piece.raw : await this.inspect(piece, tables);
    }
    return text;
  }

  /** Gives what takes the piece's place. */
  private async inspect({ kind, raw }: Piece, tables: readonly TableName[]): Promise<string> {
    const key = fromByteString(raw).replace(/\r\n$/, "").replaceAll("\r\n", "\n");
    const found = await new Lookups(this.gate).first(tables, [key]);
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
    if (!this.seen.has(order.rule + order.verb)) this.actions.push(...actions);
    this.seen.add(order.rule + order.verb);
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
      reset() {
        inspection = undefined;
      },
    };
  };
}
