// Sieve scripts merge three ways, by name. Of two versions, neither is lost.

import { formatQuoted } from "../imap/syntax/values.ts";
import { errorText } from "../log/logger.ts";
import { fromByteString } from "../message/header.ts";
import type { Connection } from "../net/connection.ts";
import { scriptNameProblem } from "../sieve/capabilities.ts";
import { compile } from "../sieve/language/compile.ts";
import { SYNC_KINDS } from "../store/sync/state.ts";
import { attempt, type Job, mayChange } from "./job.ts";
import {
  type Access,
  dial,
  encrypt,
  loginRefused,
  plainResponse,
  tlsLevel,
} from "./remote/connect.ts";
import { malformed, quoteServer, readLine, readValues, textOf } from "./remote/responses.ts";
import { type Both, OTHER, Refusal, SIDES, type SideName, SyncError } from "./replica.ts";

export interface Scripts {
  /** Byte strings, by name. */
  readonly sources: Map<string, string>;
  /** Empty if none is. */
  readonly active: string;
}

export interface ScriptSide {
  list(): Promise<Scripts>;
  put(name: string, source: string): Promise<void>;
  activate(name: string): Promise<void>;
  remove(name: string): Promise<void>;
}

/** What both sides had. */
interface Agreed {
  readonly digests: [name: string, digest: string][];
  readonly active: string;
}

export function localScripts({ store, config }: Job, account: string): ScriptSide {
  const { max_scripts: maxScripts, max_script_size: maxSize } = config.sieve;
  return {
    async list(): Promise<Scripts> {
      const listed = await store.read("listScripts", account);
      const sources = new Map<string, string>();
      for (const { name } of listed) {
        const script = await store.read("readScript", { account, name });
        if (script) sources.set(name, Buffer.from(script.source).toString("latin1"));
      }
      return { sources, active: listed.find(({ active }) => active)?.name ?? "" };
    },
    async put(name, text): Promise<void> {
      const problem =
        scriptNameProblem(name) ??
        (text.length > maxSize ? `it has over ${maxSize} bytes` : undefined) ??
        (await compile(name, text).then(() => undefined, errorText));
      if (problem) throw new Refusal(`it cannot run here: ${problem}`);
      const source = new Uint8Array(Buffer.from(text, "latin1"));
      await store.write("putScript", { account, name, source, maxScripts });
    },
    activate: (name) => store.write("activateScript", { account, name }),
    remove: (name) => store.write("deleteScript", { account, name }),
  };
}

function digestOf(source: string | undefined): string | undefined {
  return source === undefined ? undefined : Bun.CryptoHasher.hash("sha256", source, "hex");
}

/** The side that is to take the other's value, if one is. */
function follower(job: Job, now: Both<unknown>, agreed: unknown): SideName | undefined {
  // What is there wins over what is gone, and else the remote side wins.
  const order = now.remote ? SIDES : SIDES.toReversed();
  return order.find((side) => {
    const wanted = now[OTHER[side]];
    const isEdited = now[side] !== agreed;
    return mayChange(job, side) && wanted !== agreed && (wanted || !isEdited);
  });
}

/** `beforeChange` throws if nothing may be changed now. */
export async function mergeScripts(
  job: Job,
  sides: Both<ScriptSide>,
  beforeChange: () => void,
): Promise<void> {
  const now = { local: await sides.local.list(), remote: await sides.remote.list() };
  const kept = (await job.memory.recall<Agreed>(SYNC_KINDS.scripts)) ?? { digests: [], active: "" };
  // A server with no scripts at all may have lost them, and a deleted script cannot be brought back.
  const agreed = new Map(now.remote.sources.size === 0 ? [] : kept.digests);
  let { active } = kept;

  async function change(side: SideName, name: string, step: () => Promise<void>): Promise<boolean> {
    beforeChange();
    const isDone = await attempt(job, `script ${name}`, step);
    if (isDone) job.changes[side].scripts_changed++;
    return isDone;
  }

  const removals: [SideName, string][] = [];
  const names = [...agreed.keys(), ...SIDES.flatMap((side) => [...now[side].sources.keys()])];
  for (const name of new Set(names)) {
    const [local, remote] = SIDES.map((side) => digestOf(now[side].sources.get(name)));
    const digests = { local, remote };
    const side = local === remote ? undefined : follower(job, digests, agreed.get(name));
    if (local === remote && local) agreed.set(name, local);
    if (!local && !remote) agreed.delete(name);
    if (!side) continue;
    const [own, wanted] = [side, OTHER[side]].map((one) => now[one].sources.get(name));
    if (wanted === undefined) {
      removals.push([side, name]);
      continue;
    }
    await change(side, name, async () => {
      if (own !== undefined && digests[side] !== agreed.get(name)) {
        await sides[side].put(`${name}-conflict-${digests[side]?.slice(0, 6)}`, own);
      }
      await sides[side].put(name, wanted);
      agreed.set(name, digestOf(wanted) as string);
    });
  }

  const actives = { local: now.local.active, remote: now.remote.active };
  if (actives.local === actives.remote) active = actives.local;
  const lagging = actives.local === actives.remote ? undefined : follower(job, actives, active);
  if (lagging) {
    const name = actives[OTHER[lagging]];
    if (await change(lagging, name, () => sides[lagging].activate(name))) active = name;
  }
  // Last, and only if all else went well: a script that is gone may have been renamed.
  const allCopied = !job.problems.values().some((problem) => problem.startsWith("script "));
  for (const [side, name] of allCopied ? removals : []) {
    if (await change(side, name, () => sides[side].remove(name))) agreed.delete(name);
  }

  const next: Agreed = { digests: [...agreed], active };
  if (Bun.deepEquals(next, kept)) return;
  beforeChange();
  await job.memory.keep(SYNC_KINDS.scripts, next);
}

// A ManageSieve client (RFC 5804).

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
