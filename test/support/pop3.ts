import { expect } from "bun:test";
import { PASSWORD } from "./config.ts";
import { Wire, type WireOptions } from "./wire.ts";

interface Ports {
  port(listener: string): number;
}

export const POP3_LISTENERS = 'listen.pop3 = "127.0.0.1:0"\nlisten.pop3s = "127.0.0.1:0"\n';

/** All text is Latin-1, as in `Wire`. */
export class Pop3Client {
  constructor(readonly wire: Wire) {}

  static async connect(server: Ports, listener = "pop3", options: WireOptions = {}) {
    const client = new Pop3Client(await Wire.connect(server.port(listener), options));
    expect(await client.wire.line()).toStartWith("+OK");
    return client;
  }

  static async logIn(server: Ports, user = "alice@example.org") {
    const client = await Pop3Client.connect(server);
    await client.ok(`USER ${user}`);
    await client.ok(`PASS ${PASSWORD}`);
    return client;
  }

  send(command: string) {
    this.wire.write(`${command}\r\n`);
    return this.wire.line();
  }

  async ok(command: string) {
    const reply = await this.send(command);
    expect(reply).toStartWith("+OK");
    return reply.slice(4);
  }

  /** The lines of a multi-line reply, unstuffed. */
  async lines(command: string) {
    await this.ok(command);
    const lines: string[] = [];
    for (let line = await this.wire.line(); line !== "."; line = await this.wire.line()) {
      lines.push(line.replace(/^\./, ""));
    }
    return lines;
  }

  async content(command: string) {
    return (await this.lines(command)).map((line) => `${line}\r\n`).join("");
  }

  [Symbol.dispose]() {
    this.wire[Symbol.dispose]();
  }
}
