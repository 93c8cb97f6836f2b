import { expect } from "bun:test";
import { PASSWORD } from "./config.ts";
import { Wire, type WireOptions } from "./wire.ts";

export function plainResponse(user: string, password = PASSWORD) {
  return Buffer.from(`\0${user}\0${password}`).toString("base64");
}

export interface Mail {
  from?: string;
  to?: string | string[];
  /** With CRLF line ends, not yet dot-stuffed. */
  content?: string;
  mailParameters?: string;
  rcptParameters?: string;
}

export class SmtpClient {
  constructor(readonly wire: Wire) {}

  /** Connects and says EHLO; with `user`, logs in too. */
  static async open(port: number, options: WireOptions & { user?: string; helo?: string } = {}) {
    const client = new SmtpClient(await Wire.connect(port, options));
    expect(await client.reply()).toStartWith("220 ");
    expect(await client.command(`EHLO ${options.helo ?? "client.example.net"}`)).toStartWith("250");
    if (options.user) {
      expect(await client.command(`AUTH PLAIN ${plainResponse(options.user)}`)).toStartWith("235");
    }
    return client;
  }

  /** One reply, its lines joined by "\n". */
  async reply() {
    const lines = [await this.wire.line()];
    while (lines.at(-1)?.[3] === "-") lines.push(await this.wire.line());
    return lines.join("\n");
  }

  command(line: string) {
    this.wire.write(`${line}\r\n`);
    return this.reply();
  }

  /** Plays lines of the form `C: sent` and `S: start of the expected reply`. */
  async dialog(script: string) {
    let unsent = "";
    for (const line of script.trim().split(/\n\s*/)) {
      if (line.startsWith("C:")) {
        unsent += `${line.slice(3)}\r\n`;
        continue;
      }
      if (unsent) this.wire.write(unsent);
      unsent = "";
      expect(await this.reply()).toStartWith(line.slice(3));
    }
  }

  /** Sends one message. Returns the first refusal, or the final reply. */
  async send({ from = "sender@example.net", to = "alice@example.org", ...mail }: Mail = {}) {
    const commands = [
      `MAIL FROM:<${from}> ${mail.mailParameters ?? ""}`,
      ...[to].flat().map((address) => `RCPT TO:<${address}> ${mail.rcptParameters ?? ""}`),
      "DATA",
    ];
    for (const command of commands) {
      const reply = await this.command(command.trimEnd());
      if (/^[45]/.test(reply)) return reply;
    }
    const content = mail.content ?? `From: <${from}>\r\nSubject: Hello\r\n\r\nHello.\r\n`;
    return this.command(`${content.replace(/(^|\r\n)\./g, "$1..")}.`);
  }

  [Symbol.dispose]() {
    this.wire[Symbol.dispose]();
  }
}

/** Sends one message on a connection of its own. Returns the first refusal, or the final reply. */
export async function sendMail(
  port: number,
  mail: Mail & Parameters<typeof SmtpClient.open>[1] = {},
) {
  using client = await SmtpClient.open(port, mail);
  return await client.send({ from: mail.user, ...mail });
}
