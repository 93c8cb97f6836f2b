import { expect, test } from "bun:test";
import { join } from "node:path";
import { scratchFolder } from "../support/folder.ts";

test("the import rule finds upward imports, cycles and stray folders", async () => {
  using source = scratchFolder();
  await Bun.write(source.join("smtp/a.ts"), 'import "../store/a.ts";');
  await Bun.write(source.join("store/a.ts"), 'import { a } from "../net/a.ts";');
  await Bun.write(source.join("net/a.ts"), 'await import("../store/a.ts");');
  await Bun.write(source.join("log/a.ts"), 'import type { A } from "../smtp/a.ts";');
  await Bun.write(source.join("dns/a.ts"), 'import type { B } from "./b.ts";');
  await Bun.write(source.join("dns/b.ts"), 'import { a } from "./a.ts";');
  await Bun.write(source.join("utils/a.ts"), "");
  const script = join(import.meta.dir, "../../.ci/check-imports.ts");
  const { stderr, exitCode } = Bun.spawnSync([process.execPath, script, source.path]);
  expect(exitCode).toBe(1);
  expect(stderr.toString().trim().split("\n").sort()).toEqual([
    "cycle: dns/a.ts -> dns/b.ts -> dns/a.ts",
    "cycle: dns/b.ts -> dns/a.ts -> dns/b.ts",
    "cycle: net -> store -> net",
    "cycle: store -> net -> store",
    "log/a.ts: imports smtp/a.ts, which is above it",
    "utils/a.ts: utils is in no row",
  ]);
});

test("the import rule keeps the faces from the store's mail operations", async () => {
  using source = scratchFolder();
  const files = {
    "store/mail/a.ts": "export async function readMessages(\n  snapshot: Snapshot,\n) {}",
    "store/mail/quota.ts": "export function listUsage(snapshot: Snapshot) {}",
    "store/imports/a.ts": "export function importMessages(transaction: Transaction) {}",
    "mailbox/a.ts": 'import "../store/mail/a.ts"; store.read("readMessages");',
    "imap/a.ts": 'import type { Row } from "../store/mail/a.ts";',
    "pop3/a.ts": 'store.read(\n  "readMessages",\n);',
    "smtp/a.ts": 'const name = "importMessages";',
    "http/a.ts": 'import "../store/mail/quota.ts"; store.read("listUsage");',
  };
  for (const [name, text] of Object.entries(files)) await Bun.write(source.join(name), text);
  const script = join(import.meta.dir, "../../.ci/check-imports.ts");
  const { stderr, exitCode } = Bun.spawnSync([process.execPath, script, source.path]);
  expect(exitCode).toBe(1);
  expect(stderr.toString().trim().split("\n").sort()).toEqual([
    "imap/a.ts: imports store/mail/a.ts; use mailbox/",
    "pop3/a.ts: runs readMessages; use mailbox/",
    "smtp/a.ts: runs importMessages; use mailbox/",
  ]);
});
