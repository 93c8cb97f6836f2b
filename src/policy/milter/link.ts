// One connection to a milter, on the terms that it has asked for.
import type { Config } from "../../config/schema.ts";
import type { MilterSettings } from "../../config/sections/filters.ts";
import { toByteString } from "../../message/header.ts";
import type { Connection } from "../../net/connection.ts";
import { connectToFilter } from "../filter-connection.ts";
import type { Macros } from "./macros.ts";
import {
  type Change,
  type Decision,
  EVENTS,
  encodeOffer,
  encodePacket,
  encodeStrings,
  MilterError,
  type MilterEvent,
  parseReply,
  parseTerms,
  readPacket,
  type Terms,
} from "./packets.ts";

/** However often it reports progress: by then the client has given up (RFC 5321 §4.5.3.2.6). */
const MAX_WAIT_MS = 600_000;
const CONTENT_EVENTS: readonly MilterEvent[] = ["header", "endOfHeader", "body", "end"];

/** Its methods throw a MilterError or a ConnectionError, after which it is to be destroyed. */
export class Link {
  private constructor(
    readonly connection: Connection,
    private readonly settings: MilterSettings,
    private readonly terms: Terms,
  ) {}

  static async open(config: Config, settings: MilterSettings): Promise<Link> {
    const connection = await connectToFilter(config, settings.address, settings.connect_timeout);
    try {
      connection.timeoutMs = settings.connect_timeout;
      connection.write(encodeOffer());
      return new Link(connection, settings, parseTerms(await readPacket(connection)));
    } catch (error) {
      connection.destroy();
      throw error;
    }
  }

  has(flag: number): boolean {
    return (this.terms.flags & flag) !== 0;
  }

  /** Macros go out also for an event that the milter does not want, as later ones may need them. */
  async tell(
    event: MilterEvent,
    data?: Buffer,
    macros?: Macros,
    onChange?: (change: Change) => Promise<void>,
  ): Promise<Decision> {
    const { letter, unwanted, unanswered } = EVENTS[event];
    const { connection, settings } = this;
    const isContent = CONTENT_EVENTS.includes(event);
    connection.timeoutMs = isContent ? settings.content_timeout : settings.command_timeout;
    // It would be taken for the answer to this event.
    if (connection.hasInput) throw new MilterError("it spoke out of turn");
    if (macros) this.sendMacros(event, macros);
    if (this.has(unwanted)) return { type: "continue" };
    connection.write(encodePacket(letter, data));
    await connection.drained();
    return this.has(unanswered) ? { type: "continue" } : this.readDecision(onChange);
  }

  abort(): void {
    this.connection.write(encodePacket("A"));
  }

  quit(): void {
    this.connection.write(encodePacket("Q"));
    void this.connection.close();
  }

  private sendMacros(event: MilterEvent, known: Macros): void {
    const { letter, macros: number } = EVENTS[event];
    const own = Object.entries(this.settings.macros).map(([name, value]): [string, string] => [
      name.replace(/[{}]/g, ""),
      value,
    ]);
    const values = new Map([...Object.entries(known), ...own]);
    const strings = (this.terms.macros.get(number) ?? [...values.keys()]).flatMap((name) => {
      const value = values.get(name);
      if (value === undefined) return [];
      return [name.length > 1 ? `{${name}}` : name, toByteString(String(value))];
    });
    const data = Buffer.concat([Buffer.from(letter), encodeStrings(...strings)]);
    this.connection.write(encodePacket("D", data));
  }

  private async readDecision(onChange?: (change: Change) => Promise<void>): Promise<Decision> {
    const deadline = performance.now() + MAX_WAIT_MS;
    while (performance.now() < deadline) {
      const reply = parseReply(await readPacket(this.connection));
      if ("change" in reply) {
        if (!onChange) throw new MilterError("it asked for a change before the message's end");
        await onChange(reply.change);
      } else if (reply.type !== "progress") {
        return reply;
      }
    }
    throw new MilterError("it never came to a decision");
  }
}
