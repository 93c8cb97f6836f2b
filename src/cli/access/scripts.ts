// A user's Sieve scripts that run and can send mail, by themselves or through what they include.
import { readScript, writeScript } from "../../http/web/vacation-script.ts";
import { fromByteString } from "../../message/header.ts";
import { CompileError } from "../../sieve/language/problems.ts";
import type { Include } from "../../sieve/language/scope.ts";
import type { Call, Script } from "../../sieve/run.ts";
import { readAdminScripts, UserScripts } from "../../sieve/scripts.ts";
import { AWAY_SCRIPT } from "../../sieve/sieve.ts";
import { type Access, type Subject, someOf } from "./access.ts";

type Target = Pick<Include, "location" | "name">;
type Finder = (target: Target) => Promise<Script | undefined>;

/** The commands that send, each with its argument that says where to. A rejection is a bounce. */
const SENDING = new Map([
  ["redirect", "address"],
  ["notify", "method"],
  ["vacation", ""],
  ["reject", ""],
  ["ereject", ""],
]);

function* sendingIn(calls: readonly Call[]): Generator<string> {
  for (const { name, values, block, alternatives = [] } of calls) {
    const argument = SENDING.get(name);
    if (argument !== undefined) {
      const [target = ""] = values.get(argument) ?? [];
      const text = typeof target === "string" ? fromByteString(target) : "by a variable";
      yield `${name} ${text.slice(0, 200)}`.trim();
    }
    yield* sendingIn(block);
    yield* sendingIn(alternatives);
  }
}

async function sendingFrom(find: Finder, name: string): Promise<string[]> {
  const top: Target = { location: "personal", name };
  // A Map connections what is added during the loop, and each key once.
  const reached = new Map([[`personal ${name}`, top]]);
  const found: string[] = [];
  for (const [key, target] of reached) {
    const place = key === `personal ${name}` ? "" : ` in ${target.name}`;
    try {
      const script = await find(target);
      for (const action of sendingIn(script?.commands ?? [])) found.push(action + place);
      for (const next of script?.includes ?? []) reached.set(`${next.location} ${next.name}`, next);
    } catch (error) {
      if (!(error instanceof CompileError)) throw error;
      found.push(`commands that cannot be read${place}`);
    }
  }
  return found;
}

/** For a script that runs because of its name. The page's own reply is only switched off. */
async function setAside({ store, account, config }: Subject, name: string): Promise<void> {
  const stored = await store.read("readScript", { account, name });
  if (!stored) return;
  const vacation = name === AWAY_SCRIPT && readScript(Buffer.from(stored.source).toString());
  if (vacation) {
    const source = Buffer.from(writeScript({ ...vacation, enabled: false }));
    await store.write("putScript", { account, name, source, maxScripts: config.sieve.max_scripts });
    return;
  }
  const taken = new Set((await store.read("listScripts", account)).map((script) => script.name));
  let newName = `${name}.revoked`;
  for (let number = 2; taken.has(newName); number++) newName = `${name}.revoked-${number}`;
  await store.write("renameScript", { account, name, newName });
}

export async function findScripts(subject: Subject): Promise<Access[]> {
  const { config, store, account } = subject;
  const own = await store.read("listScripts", account);
  if (own.length === 0) return [];
  const admin = await readAdminScripts(config);
  const scripts = new UserScripts(store);
  const find: Finder = async ({ location, name }) =>
    location === "global" ? admin.global.get(name) : scripts.find(account, name);

  // These run without being active: the page's, and those that the admin's scripts include.
  const runByName = new Set([AWAY_SCRIPT]);
  const admins = new Set([...admin.before, ...admin.after, admin.default]);
  for (const script of admins) {
    for (const { location, name } of script?.includes ?? []) {
      if (location === "personal") runByName.add(name);
      else admins.add(admin.global.get(name));
    }
  }

  const found: Access[] = [];
  for (const { name, active } of own) {
    const actions = active || runByName.has(name) ? await sendingFrom(find, name) : [];
    if (actions.length === 0) continue;
    const revoke = async (): Promise<void> => {
      if (active) await store.write("activateScript", { account, name: "" });
      if (runByName.has(name)) await setAside(subject, name);
    };
    found.push({ kind: "sieve_script", name, detail: someOf(actions), revoke });
  }
  return found;
}
