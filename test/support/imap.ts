import { expect } from "bun:test";
import { PASSWORD } from "./config.ts";
import { Wire, type WireOptions } from "./wire.ts";

interface Ports {
  port(listener: string): number;
}

/** `text` as a literal that needs no go-ahead. */
export function literal(text: string) {
  return `{${text.length}+}\r\n${text}`;
}

/** Lines joined as a message has them, each with its CRLF. */
export function lines(...texts: string[]) {
  return texts.map((text) => `${text}\r\n`).join("");
}

/** All text is Latin-1, as in `Wire`. */
export class ImapClient {
  greeting = "";

  constructor(readonly wire: Wire) {}

  static async connect(server: Ports, listener = "imap", options: WireOptions = {}) {
    const client = new ImapClient(await Wire.connect(server.port(listener), options));
    client.greeting = await client.response();
    return client;
  }

  static async logIn(server: Ports, user = "alice@example.org") {
    const client = await ImapClient.connect(server);
    await client.ok(`LOGIN ${literal(user)} "${PASSWORD}"`);
    return client;
  }

  /** The next response, with its literals in place. */
  async response() {
    let response = "";
    for (;;) {
      const line = await this.wire.line();
      const size = /\{(\d+)\}$/.exec(line)?.[1];
      if (size === undefined) return response + line;
      response += `${line}\r\n${await this.wire.bytes(Number(size))}`;
    }
  }

  /** Every response to the command. The last is the tagged one, without its tag. */
  async send(command: string) {
    this.wire.write(`a ${command}\r\n`);
    const responses: string[] = [];
    for (;;) {
      const response = await this.response();
      if (response.startsWith("a ")) return [...responses, response.slice(2)];
      responses.push(response);
    }
  }

  /** The untagged responses to a command that must succeed. */
  async ok(command: string) {
    const responses = await this.send(command);
    expect(responses.pop()).toStartWith("OK ");
    return responses;
  }

  async append(mailbox: string, ...messages: string[]) {
    for (const message of messages) await this.ok(`APPEND ${mailbox} ${literal(message)}`);
  }

  /**
   * Plays a dialog. Lines after "C: " are sent, and each line after "S: " must be the next response.
   * There, "…" stands for any text.
   */
  async dialog(script: string) {
    let sent = "";
    for (const line of script.trim().split(/\s*\n\s*/)) {
      const text = line.slice(3);
      if (line.startsWith("C:")) {
        sent = text;
        this.wire.write(`${text}\r\n`);
      } else {
        const pattern = new RegExp(`^${text.split("…").map(RegExp.escape).join(".*")}$`, "s");
        expect(await this.response(), `after ${sent}, expected ${text}`).toMatch(pattern);
      }
    }
  }

  [Symbol.dispose]() {
    this.wire[Symbol.dispose]();
  }
}

/** Alice with INBOX selected, after `messages` were added to it. None of them is \Recent. */
export async function openInbox(server: Ports, ...messages: string[]) {
  const client = await ImapClient.logIn(server);
  await client.append("INBOX", ...messages);
  await client.ok("SELECT INBOX");
  await client.ok("SELECT INBOX");
  return client;
}

/** Small messages with the subjects 1, 2, 3 and so on. */
export function numberedMessages(count: number) {
  return Array.from({ length: count }, (_, index) => lines(`Subject: ${index + 1}`, "", "Hello"));
}
