// Brings the data folder back from a backup. What was there is set aside, never deleted.
import { Database } from "bun:sqlite";
import { mkdir, open, readdir, rename, rm, rmdir } from "node:fs/promises";
import { join } from "node:path";
import { BodyFiles } from "../store/bodies/files.ts";
import { PRIVATE_FOLDER, syncFolder } from "../store/private-files.ts";
import { BODIES_FOLDER, DATABASE_FILE } from "../store/store.ts";
import { type Archive, BODY_FILE, blocksOf, type Manifest, writeWhole } from "./archive.ts";
import type { Progress } from "./verify.ts";

const STAGING_FOLDER = "restoring";
const STAYS = /^(?:server\.|restoring$|before-restore-|lost\+found$)/;
/** More than can have been handed out since any backup. */
const ID_GAP = 10_000_000;

/** A database that cannot be read may hold some. */
export async function holdsMail(dataDir: string): Promise<boolean> {
  const names = await readdir(dataDir).catch((): string[] => []);
  if (!names.includes(DATABASE_FILE)) return names.includes(BODIES_FOLDER);
  try {
    using database = new Database(join(dataDir, DATABASE_FILE), { readonly: true });
    return database.query("SELECT 1 FROM bodies LIMIT 1").get() !== null;
  } catch {
    return true;
  }
}

export function clearStaging(dataDir: string): Promise<void> {
  return rm(join(dataDir, STAGING_FOLDER), { recursive: true, force: true });
}

/** Unpacks into a folder inside the data folder, so on its disk, and returns that folder. */
export async function stage(
  archive: Archive,
  manifest: Manifest,
  dataDir: string,
  progress: Progress,
): Promise<string> {
  const staging = join(dataDir, STAGING_FOLDER);
  await clearStaging(dataDir);
  await mkdir(staging, { mode: PRIVATE_FOLDER });
  const bodies = new BodyFiles(join(staging, BODIES_FOLDER));
  await mkdir(bodies.folder, { mode: PRIVATE_FOLDER });

  const total = manifest.data.flatMap(({ blocks }) => blocks).length;
  let done = 0;
  for (const file of manifest.data) {
    const blocks = archive.load(file, () => progress("restoring the database", ++done, total));
    await writeWhole(join(staging, file.path), blocks);
  }
  const shards = await archive.shards("bodies");
  for (const [index, shard] of shards.entries()) {
    for (const name of (await readdir(shard)).filter((one) => BODY_FILE.test(one))) {
      await using source = await open(join(shard, name));
      await writeWhole(bodies.pathOf(name), blocksOf(source));
    }
    progress("restoring large messages", index + 1, shards.length);
  }
  return staging;
}

/**
 * UIDs and ids that were given out after the backup would be given out again, for other mail. A new
 * UIDVALIDITY tells clients to forget the ones they know (RFC 9051 §2.3.1.1).
 */
export function renewIdentifiers(staging: string, now: number): void {
  using database = new Database(join(staging, DATABASE_FILE), { readwrite: true });
  database.run("PRAGMA synchronous = FULL; BEGIN IMMEDIATE");
  database.run(
    `UPDATE mailboxes SET uid_validity = ranked.base + ranked.place FROM (
       SELECT mailboxes.id, MAX(last_uid_validity, ?) AS base,
         ROW_NUMBER() OVER (PARTITION BY account_id ORDER BY mailboxes.id) AS place
       FROM mailboxes JOIN accounts ON accounts.id = account_id) AS ranked
     WHERE ranked.id = mailboxes.id`,
    [Math.floor(now / 1000)],
  );
  database.run(`UPDATE accounts SET last_uid_validity = COALESCE(
    (SELECT MAX(uid_validity) FROM mailboxes WHERE account_id = accounts.id), last_uid_validity)`);
  database.run("UPDATE sqlite_sequence SET seq = seq + ? WHERE name IN ('emails', 'mailboxes')", [
    ID_GAP,
  ]);
  // A gap in the log of changes, so that every state that a client holds is too old.
  database.run("UPDATE accounts SET state = state + ?", [ID_GAP]);
  database.run("COMMIT");
}

/**
 * Gives the folder in which the old contents now are, if there were any. The database leaves first
 * and arrives last: a server refuses a folder with bodies but no database.
 */
export async function swapIn(
  staging: string,
  dataDir: string,
  asideName: string,
): Promise<string | undefined> {
  const databaseFirst = (names: string[]): string[] =>
    names.toSorted((one, other) => Number(other === DATABASE_FILE) - Number(one === DATABASE_FILE));
  const old = databaseFirst(await readdir(dataDir)).filter((name) => !STAYS.test(name));
  const aside = join(dataDir, asideName);
  if (old.length > 0) {
    await mkdir(aside, { mode: PRIVATE_FOLDER });
    for (const name of old) await rename(join(dataDir, name), join(aside, name));
    await syncFolder(aside);
  }
  for (const name of databaseFirst(await readdir(staging)).reverse()) {
    await rename(join(staging, name), join(dataDir, name));
    await syncFolder(dataDir);
  }
  await rmdir(staging);
  return old.length > 0 ? aside : undefined;
}
