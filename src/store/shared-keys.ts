// Keys are files in the data folder. Nodes that share a store keep theirs alike through it.
//
// A key that the store lacks is given to it. One that the admin has changed on this node since they
// last agreed replaces the store's. In any other case the store's holds. A key that the store has
// never had is set aside rather than lost.

import { rename, rm } from "node:fs/promises";
import { join } from "node:path";
import { listFolder, readIfPresent, replacePrivateFile } from "./private-files.ts";
import type { Store } from "./store.ts";
import { AGREED_FILE } from "./store.ts";

const KIND = "key-file";
const KEY_FOLDERS = ["dkim", "srs", "tls"];
const KEY_NAME = /^(?:(?:dkim|tls)\/[^/]+\.pem|srs\/secret|[\w-]+\.key)$/;
/** In the store, in place of a key that was retired. */
const REMOVED = "";

type Digests = Record<string, string>;

function digestOf(text: string): string {
  return Bun.CryptoHasher.hash("sha256", text, "hex");
}

async function listKeyFiles(dataDir: string): Promise<string[]> {
  const names: string[] = [];
  for (const folder of ["", ...KEY_FOLDERS]) {
    const found = await listFolder(join(dataDir, folder));
    names.push(...found.map((name) => join(folder, name)));
  }
  return names.filter((name) => KEY_NAME.test(name));
}

interface Versions {
  readonly own?: string;
  readonly shared?: string;
  readonly agreedDigest?: string;
}

/** Returns the text that both now have. */
async function agreeOn(
  store: Store,
  path: string,
  name: string,
  { own, shared, agreedDigest }: Versions,
): Promise<string> {
  const isNew = own !== undefined && digestOf(own) !== agreedDigest;
  let text = shared ?? REMOVED;
  if (own !== undefined && own !== shared && (shared === undefined || (isNew && agreedDigest))) {
    text = await store.write("swapValue", { kind: KIND, key: name, expected: shared, value: own });
  }
  if (text === own) return text;
  if (own && isNew) await rename(path, `${path}.${digestOf(own).slice(0, 8)}.replaced`);
  await (text === REMOVED ? rm(path, { force: true }) : replacePrivateFile(path, text));
  return text;
}

async function exchangeKeys(dataDir: string, store: Store): Promise<void> {
  const record = await readIfPresent(join(dataDir, AGREED_FILE));
  const agreed = JSON.parse(record ?? "{}") as Digests;
  const inStore = new Map(await store.read("listValues", KIND));
  for (const name of new Set([...inStore.keys(), ...(await listKeyFiles(dataDir))])) {
    if (!KEY_NAME.test(name)) continue;
    const path = join(dataDir, name);
    // An empty file is a slip, and must not retire the key everywhere.
    const own = (await readIfPresent(path)) || undefined;
    const versions = { own, shared: inStore.get(name), agreedDigest: agreed[name] };
    if (own === undefined && versions.shared === undefined) continue;
    agreed[name] = digestOf(await agreeOn(store, path, name, versions));
  }
  const updated = JSON.stringify(agreed);
  if (updated !== record) await replacePrivateFile(join(dataDir, AGREED_FILE), updated);
}

/** Fetches the cluster's keys, runs `change`, and shares the keys that it made or removed. */
export async function withSharedKeys<Result>(
  dataDir: string,
  store: Store,
  change: () => Promise<Result>,
): Promise<Result> {
  if (!store.isShared) return change();
  await exchangeKeys(dataDir, store);
  const before = new Set(await listKeyFiles(dataDir));
  const result = await change();
  for (const name of before.difference(new Set(await listKeyFiles(dataDir)))) {
    await store.write("setValue", { kind: KIND, key: name, value: REMOVED });
  }
  await exchangeKeys(dataDir, store);
  return result;
}
