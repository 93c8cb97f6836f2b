// Carries an installation between the data folder and PostgreSQL. The source stays whole, and the
// target is there in full or not at all. The caller has the data folder's lock.
import { rename, rm } from "node:fs/promises";
import { join } from "node:path";
import { listFolder, makePrivateFolder, syncFolder } from "../private-files.ts";
import { listLeaseHolders, removeNode } from "../queue/nodes.ts";
import { withSharedKeys } from "../shared-keys.ts";
import { BODIES_FOLDER, DATABASE_FILE, Store } from "../store.ts";
import { type Copied, copyStore } from "./copy.ts";
import { openPostgresSide } from "./postgres-side.ts";
import { MoveError } from "./side.ts";
import { openSqliteSide } from "./sqlite-side.ts";

const STAGING_FOLDER = "moving";

async function exchangeKeys(dataDir: string, url: string): Promise<void> {
  const store = await Store.open(dataDir, Date.now, url);
  await withSharedKeys(dataDir, store, async () => {}).finally(() => store.close());
}

export async function moveToPostgres(dataDir: string, url: string): Promise<Copied> {
  if (!(await listFolder(dataDir)).includes(DATABASE_FILE)) {
    throw new MoveError(`${dataDir} has no store to move`);
  }
  await using source = await openSqliteSide(dataDir);
  await using target = await openPostgresSide(url, "target");
  const copied = await copyStore(source, target);
  await target.commit();
  // Now, or a new node that starts before this one would make keys of its own.
  await exchangeKeys(dataDir, url);
  return copied;
}

async function copyToFolder(folder: string, url: string): Promise<Copied> {
  await using source = await openPostgresSide(url, "source");
  await makePrivateFolder(folder);
  await using target = await openSqliteSide(folder);
  const copied = await copyStore(source, target);
  // No other node will come to take over what those that were killed had leased.
  for (const node of await listLeaseHolders(target.sql)) await removeNode(target.sql, node);
  await target.commit();
  return copied;
}

export async function moveToSqlite(dataDir: string, url: string): Promise<Copied> {
  const isOfStore = (name: string): boolean =>
    name === BODIES_FOLDER || name.startsWith(DATABASE_FILE);
  const inTheWay = (await listFolder(dataDir)).filter(isOfStore);
  if (inTheWay.length > 0) {
    throw new MoveError(`the target is not empty; move ${inTheWay.join(", ")} out of ${dataDir}`);
  }
  const staging = join(dataDir, STAGING_FOLDER);
  const clear = (): Promise<void> => rm(staging, { recursive: true, force: true });
  await clear();
  try {
    const copied = await copyToFolder(staging, url);
    await exchangeKeys(dataDir, url);
    // The database comes last: no server starts on the bodies alone.
    for (const name of [BODIES_FOLDER, DATABASE_FILE]) {
      if (!(await listFolder(staging)).includes(name)) continue;
      await rename(join(staging, name), join(dataDir, name));
      await syncFolder(dataDir);
    }
    return copied;
  } finally {
    await clear();
  }
}
