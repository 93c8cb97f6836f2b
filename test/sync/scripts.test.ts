import { expect, test } from "bun:test";
import type { TestServer } from "../support/server.ts";
import { ALICE as account, startPair } from "./support.ts";

function put({ store }: TestServer, name: string, text: string) {
  const source = new Uint8Array(Buffer.from(text));
  return store.write("putScript", { account, name, source, maxScripts: 50 });
}

async function scriptsOf({ store }: TestServer) {
  const scripts: string[] = [];
  for (const { name, active } of await store.read("listScripts", account)) {
    const script = await store.read("readScript", { account, name });
    const text = Buffer.from(script?.source ?? []).toString();
    scripts.push(`${name.replace(/-[\da-f]{6}$/, "")}${active ? "*" : ""} ${text}`);
  }
  return scripts;
}

test("scripts are made, changed, renamed and activated, and a conflict keeps both", async () => {
  await using pair = await startPair();
  const { here, there } = pair;
  async function settle() {
    const settings = { sieve_port: there.port("managesieve") };
    expect((await pair.sync("both", settings)).problems).toEqual([]);
    await pair.sync("both", settings);
    expect(await scriptsOf(there)).toEqual(await scriptsOf(here));
    return scriptsOf(here);
  }
  await put(here, 'Bü"ro', "keep;");
  await put(there, "main", "# ü\r\nstop;");
  await there.store.write("activateScript", { account, name: "main" });
  expect(await settle()).toEqual(['Bü"ro keep;', "main* # ü\r\nstop;"]);

  await put(here, "main", "# here");
  await put(there, "main", "# there");
  await here.store.write("deleteScript", { account, name: 'Bü"ro' });
  expect(await settle()).toEqual(["main* # there", "main-conflict # here"]);

  await here.store.write("renameScript", { account, name: "main", newName: "new" });
  expect(await settle()).toEqual(["main-conflict # here", "new* # there"]);
});

test("a script that cannot run here is reported, and the others come", async () => {
  await using pair = await startPair();
  await put(pair.there, "bad", 'require "nonsense";');
  await put(pair.there, "good", "keep;");
  await put(pair.here, "own", "stop;");
  const { problems } = await pair.sync("pull", { sieve_port: pair.there.port("managesieve") });
  expect(problems).toEqual([expect.stringContaining("script bad: it cannot run here")]);
  expect(await scriptsOf(pair.here)).toEqual(["good keep;", "own stop;"]);
  expect((await scriptsOf(pair.there)).length).toBe(2);
});
