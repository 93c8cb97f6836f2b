// A ManageSieve client (RFC 5804).
import { formatQuoted } from "../../imap/syntax/strings.ts";
import { fromByteString } from "../../message/header.ts";
import type { Connection } from "../../net/connection.ts";
import type { ScriptSide, Scripts } from "../scripts.ts";
import { Refusal, SyncError } from "../side.ts";
import { type Access, dial, encrypt, loginRefused, plainResponse, tlsLevel } from "./dial.ts";
import { malformed, quoteServer, readLine, readValues, textOf } from "./values.ts";

const MAX_LINES = 10_000;
/** Of one answer, and of all of a user's scripts. */
const MAX_BYTES = 32 * 1024 * 1024;

function quoteName(name: string): string {
  if (/\p{Cc}/u.test(name)) throw new Refusal("its name has a control character");
  return formatQuoted(name);
}

export class RemoteScripts implements ScriptSide {
  private constructor(private readonly connection: Connection) {}

  static async open(access: Access, port: number, stack: DisposableStack): Promise<RemoteScripts> {
    const client = new RemoteScripts(await dial(access, port, stack));
    await client.readAnswer();
    if (tlsLevel(access.peer) !== "none") {
      await client.run("STARTTLS");
      await encrypt(client.connection, access);
      await client.readAnswer();
    }
    await client
      .run(`AUTHENTICATE "PLAIN" "${plainResponse(access.login)}"`)
      .catch((error: unknown) => {
        throw error instanceof Refusal ? loginRefused("ManageSieve", access.login) : error;
      });
    return client;
  }

  async list(): Promise<Scripts> {
    const sources = new Map<string, string>();
    let active = "";
    let bytes = 0;
    for (const [written = "", mark] of await this.run("LISTSCRIPTS")) {
      const name = fromByteString(written);
      const source = (await this.run(`GETSCRIPT ${quoteName(name)}`))[0]?.[0];
      if (source === undefined) throw malformed("no text of a script");
      bytes += source.length;
      if (bytes > MAX_BYTES) throw malformed(`over ${MAX_BYTES} bytes of scripts`);
      sources.set(name, source);
      if (mark?.toUpperCase() === "ACTIVE") active = name;
    }
    return { sources, active };
  }

  async put(name: string, source: string): Promise<void> {
    this.connection.write(`PUTSCRIPT ${quoteName(name)} {${source.length}+}\r\n`);
    this.connection.write(Buffer.from(source, "latin1"));
    await this.run("");
  }

  async activate(name: string): Promise<void> {
    await this.run(`SETACTIVE ${quoteName(name)}`);
  }

  async remove(name: string): Promise<void> {
    await this.run(`DELETESCRIPT ${quoteName(name)}`);
  }

  async logOut(): Promise<void> {
    this.connection.write("LOGOUT\r\n");
    await this.connection.close();
  }

  private run(command: string): Promise<string[][]> {
    this.connection.write(`${command}\r\n`);
    return this.readAnswer();
  }

  /** The lines before the OK. */
  private async readAnswer(): Promise<string[][]> {
    const lines: string[][] = [];
    for (let bytes = 0; lines.length < MAX_LINES && bytes < MAX_BYTES; ) {
      const line = await readLine(this.connection);
      const words = (await readValues(this.connection, line)).map(textOf);
      if (/^OK\b/i.test(line)) return lines;
      if (/^BYE\b/i.test(line)) throw new SyncError("the other server ended the connection");
      if (/^NO\b/i.test(line)) {
        throw new Refusal(`the other server said: ${quoteServer(words.at(-1) ?? "")}`);
      }
      lines.push(words);
      bytes += line.length + words.join("").length;
    }
    throw malformed("an answer without end");
  }
}
