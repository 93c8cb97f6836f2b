// One connection to another server: commands, replies, and what it said that it can do.
import { type Connection, ConnectionError } from "../../net/connection.ts";
import type { DeliveryResult } from "../transport.ts";
import { isPositive, type Reply, readReply } from "./reply.ts";
import { DeliveryFailure, deferred, fromReply, temporary } from "./results.ts";

const MINUTE_MS = 60_000;

/** In milliseconds. Those that RFC 5321 §4.5.3.2 names are as it says. */
export const TIMEOUTS = {
  connect: 30_000,
  greeting: 5 * MINUTE_MS,
  command: 5 * MINUTE_MS,
  dataStart: 2 * MINUTE_MS,
  dataBlock: 3 * MINUTE_MS,
  dataEnd: 10 * MINUTE_MS,
  quit: 1000,
  /** How long a connection is kept for the next message. */
  idle: 5000,
};

export type Timeouts = Readonly<typeof TIMEOUTS>;

export interface Endpoint {
  /** The host's name, or its address if it has none. */
  readonly host: string;
  readonly ip: string;
  readonly port: number;
  /** A Unix socket, in place of the address and port. */
  readonly path?: string;
}

export function describeEndpoint({ host, ip, port, path }: Endpoint): string {
  if (path) return `unix:${path}`;
  return `${host === ip ? "" : host}[${ip}]:${port}`;
}

export class Session {
  /** By upper-case keyword, with their parameters. */
  extensions = new Map<string, string[]>();
  /** Messages that were begun on it. */
  uses = 0;
  /** Between two transactions, with no reply outstanding. */
  isReady = false;
  /** What the next reply answers, for the reason of a failure. */
  stage = "connection";

  constructor(
    readonly connection: Connection,
    readonly endpoint: Endpoint,
    readonly timeouts: Timeouts,
    readonly isLmtp = false,
  ) {}

  send(command: string): void {
    this.connection.write(`${command}\r\n`);
  }

  read(stage: string, timeoutMs = this.timeouts.command): Promise<Reply> {
    this.stage = stage;
    return readReply(this.connection, timeoutMs);
  }

  ask(command: string, stage = command): Promise<Reply> {
    this.send(command);
    return this.read(stage);
  }

  /** Reads the greeting. Returns the name that the server gives itself. */
  async readGreeting(): Promise<string> {
    return this.nameIn(await this.read("connection", this.timeouts.greeting));
  }

  /** EHLO, or HELO for a server that does not know it (§3.2). Returns the server's name. */
  async hello(hostname: string): Promise<string> {
    this.extensions = new Map();
    const verb = this.isLmtp ? "LHLO" : "EHLO";
    const reply = await this.ask(`${verb} ${hostname}`, verb);
    if (reply.code >= 500 && !this.isLmtp) {
      return this.nameIn(await this.ask(`HELO ${hostname}`, "HELO"));
    }
    for (const line of reply.lines.slice(1)) {
      // Some servers still write AUTH=LOGIN, from a draft of RFC 2554.
      const [keyword = "", ...parameters] = line.toUpperCase().split(/[ =]+/);
      this.extensions.set(keyword, [...(this.extensions.get(keyword) ?? []), ...parameters]);
    }
    return this.nameIn(reply);
  }

  /** What the last reply means. */
  resultOf(reply: Reply): DeliveryResult {
    return fromReply(this.endpoint.host, reply, this.stage);
  }

  /** The result for an error that ended the conversation. Throws on any other. */
  explain(error: unknown): DeliveryResult {
    if (error instanceof DeliveryFailure) return error.result;
    if (!(error instanceof ConnectionError)) throw error;
    const peer = describeEndpoint(this.endpoint);
    const text = `Lost ${peer} after ${this.stage}: ${error.message}`;
    return temporary(error.kind === "tls" ? "4.7.5" : "4.4.2", text, "connection");
  }

  /** Never throws. */
  async quit(): Promise<void> {
    this.send("QUIT");
    try {
      await this.read("QUIT", this.timeouts.quit);
      void this.connection.close();
    } catch {
      this.connection.destroy();
    }
  }

  private nameIn(reply: Reply): string {
    // A host that will not talk to us says nothing of the message, and the next one may take it.
    if (!isPositive(reply)) throw new DeliveryFailure(deferred(this.resultOf(reply)));
    return (reply.lines[0]?.split(" ")[0] ?? "").toLowerCase().replace(/\.$/, "");
  }
}
