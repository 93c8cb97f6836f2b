// RFC 5804 §2.5 to §2.12
import { Mutex } from "../base/mutex.ts";
import { fromByteString, toByteString } from "../message/header.ts";
import { scriptNameProblem } from "../sieve/capabilities.ts";
import { CompileError } from "../sieve/language/problems.ts";
import { tooLarge } from "./reader.ts";
import { formatLiteral, formatString, no, ok, Refusal, type Reply } from "./reply.ts";
import type { ManageSieveState, UserRequest } from "./state.ts";

/** For all connections, since a script takes many times its size while it is compiled. */
const compiling = new Mutex();

function readName(bytes = ""): string {
  const name = fromByteString(bytes).normalize();
  const problem = scriptNameProblem(name);
  if (problem) throw new Refusal(no(`Invalid name: ${problem}`));
  return name;
}

function requireSize({ config }: ManageSieveState, size: number): void {
  const { max_script_size } = config().sieve;
  if (size > max_script_size) throw new Refusal(tooLarge(max_script_size));
}

/** Scripts that it includes need not be there yet (RFC 6609 §3.2). */
async function requireValid(state: ManageSieveState, source: string): Promise<void> {
  requireSize(state, source.length);
  const { compile } = await import("../sieve/language/compile.ts");
  try {
    await compiling.take(() => compile("script", source));
  } catch (error) {
    if (!(error instanceof CompileError)) throw error;
    // Editors look for "line N" to mark the place.
    const lines = error.problems.map(({ line, text }) => `line ${line}: ${text}`);
    throw new Refusal(no(lines.join("\r\n")));
  }
}

export async function haveSpace({ state, account, words }: UserRequest): Promise<Reply> {
  const name = readName(words[0]);
  if (!/^\d+$/.test(words[1] ?? "")) return no("Expected a size");
  requireSize(state, Number(words[1]));
  const { max_scripts } = state.config().sieve;
  const scripts = await state.store.read("listScripts", account);
  const fits = scripts.length < max_scripts || scripts.some((script) => script.name === name);
  return fits
    ? ok("There is room")
    : no(`A user may have ${max_scripts} scripts`, "QUOTA/MAXSCRIPTS");
}

export async function putScript({ state, account, words }: UserRequest): Promise<Reply> {
  const name = readName(words[0]);
  const text = words[1] ?? "";
  await requireValid(state, text);
  const source = new Uint8Array(Buffer.from(text, "latin1"));
  const maxScripts = state.config().sieve.max_scripts;
  await state.store.write("putScript", { account, name, source, maxScripts });
  state.client.log.info({ user: account, script: name }, "script stored");
  return ok("Stored");
}

export async function checkScript({ state, words }: UserRequest): Promise<Reply> {
  await requireValid(state, words[0] ?? "");
  return ok("The script is valid");
}

export async function listScripts({ state, account }: UserRequest): Promise<Reply> {
  const scripts = await state.store.read("listScripts", account);
  const lines = scripts.map(
    ({ name, active }) => formatString(toByteString(name)) + (active ? " ACTIVE" : ""),
  );
  return ok("Done", lines);
}

export async function getScript({ state, account, words }: UserRequest): Promise<Reply> {
  const script = await state.store.read("readScript", { account, name: readName(words[0]) });
  if (!script) return no("There is no such script", "NONEXISTENT");
  return ok("Done", [formatLiteral(Buffer.from(script.source).toString("latin1"))]);
}

export async function setActive({ state, account, words }: UserRequest): Promise<Reply> {
  const name = words[0] === "" ? "" : readName(words[0]);
  await state.store.write("activateScript", { account, name });
  state.client.log.info({ user: account, script: name }, "active script set");
  return ok(name === "" ? "No script is active" : "Activated");
}

export async function deleteScript({ state, account, words }: UserRequest): Promise<Reply> {
  await state.store.write("deleteScript", { account, name: readName(words[0]) });
  return ok("Deleted");
}

export async function renameScript({ state, account, words }: UserRequest): Promise<Reply> {
  const names = { name: readName(words[0]), newName: readName(words[1]) };
  await state.store.write("renameScript", { account, ...names });
  return ok("Renamed");
}
