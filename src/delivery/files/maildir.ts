// Adds a message to a maildir. It appears in new/ whole and synced, or not at all.
import { randomBytes } from "node:crypto";
import { open, rename, rm } from "node:fs/promises";
import { hostname } from "node:os";
import { join } from "node:path";
import { makePrivateFolder, PRIVATE_FILE, syncFolder } from "../../store/private-files.ts";

function uniqueName(): string {
  const host = hostname().replace(/[^\w.-]/g, "_");
  const seconds = Math.floor(Date.now() / 1000);
  return `${seconds}.P${process.pid}R${randomBytes(8).toString("hex")}.${host}`;
}

export async function addToMaildir(folder: string, content: AsyncIterable<Buffer>): Promise<void> {
  for (const name of ["tmp", "new", "cur"]) await makePrivateFolder(join(folder, name));
  const name = uniqueName();
  const draft = join(folder, "tmp", name);
  try {
    await using handle = await open(draft, "wx", PRIVATE_FILE);
    for await (const chunk of content) await handle.appendFile(chunk);
    await handle.sync();
    await rename(draft, join(folder, "new", name));
  } catch (error) {
    await rm(draft, { force: true });
    throw error;
  }
  await syncFolder(join(folder, "new"));
}
