// Just enough of a client to try a mail server with.

import type { Connection } from "../../net/connection.ts";
import { connect } from "../../net/sockets.ts";

const TIMEOUT_MS = 10_000;
const MAX_LINE = 8192;
const MAX_LINES = 1000;

export class Dialog implements AsyncDisposable {
  private constructor(readonly connection: Connection) {}

  static async open(ip: string, port: number): Promise<Dialog> {
    const connection = await connect({ ip, port }, TIMEOUT_MS);
    connection.timeoutMs = TIMEOUT_MS;
    return new Dialog(connection);
  }

  async line(): Promise<string> {
    return (await this.connection.readLine(MAX_LINE)).toString("latin1").trimEnd();
  }

  /** Reads up to the line that `last` matches, and throws that line unless `good` matches too. */
  async expect(last: RegExp, good: RegExp): Promise<string[]> {
    const lines: string[] = [];
    while (lines.length < MAX_LINES) {
      const line = await this.line();
      lines.push(line);
      if (!last.test(line)) continue;
      if (good.test(line)) return lines;
      throw new Error(line);
    }
    throw new Error("the answer does not end");
  }

  /** Without a command, reads the greeting. */
  smtp(command?: string): Promise<string[]> {
    if (command) this.connection.write(`${command}\r\n`);
    return this.expect(/^\d{3}(?: |$)/, /^[23]/);
  }

  imap(command: string): Promise<string[]> {
    this.connection.write(`a ${command}\r\n`);
    return this.expect(/^a /, /^a OK/);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.connection.close();
  }
}

export async function greeting(ip: string, port: number, implicitTls = false): Promise<string> {
  await using dialog = await Dialog.open(ip, port);
  if (implicitTls) await dialog.connection.connectTls({});
  return await dialog.line();
}
