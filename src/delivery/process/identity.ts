// Whom commands run as, and files are written as. It is never root.
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import type { Logger } from "../../log/logger.ts";

export interface Identity {
  readonly uid: number;
  readonly gid: number;
}

async function findEntry(file: string, nameOrId: string): Promise<string[] | undefined> {
  const entries = (await readFile(file, "utf8")).split("\n").map((line) => line.split(":"));
  return entries.find(([name, , id]) => name === nameOrId || id === nameOrId);
}

/** Reads `user` or `user:group`, by name or by number, in the system at `root`. */
export async function findIdentity(setting: string, root = "/"): Promise<Identity> {
  const [user = "", group] = setting.split(":");
  const [, , uid = user, ownGid] = (await findEntry(join(root, "etc/passwd"), user)) ?? [];
  const gid =
    group === undefined
      ? ownGid
      : ((await findEntry(join(root, "etc/group"), group))?.[2] ?? group);
  if (![uid, gid].every((id) => /^\d{1,9}$/.test(id ?? ""))) {
    throw new Error(`${setting} is not in /etc/passwd and /etc/group; expected a name or UID:GID`);
  }
  const identity = { uid: Number(uid), gid: Number(gid) };
  if (identity.uid === 0 || identity.gid === 0) throw new Error(`${setting} has root's rights`);
  return identity;
}

/** Undefined means as the server itself, which is all that it can do unless it is root. */
export async function chooseIdentity(
  setting: string | undefined,
  log: Logger,
): Promise<Identity | undefined> {
  if (process.getuid?.() !== 0) {
    if (setting) log.debug({ user: setting }, "not root, so delivering as the server's own user");
    return undefined;
  }
  if (setting) return findIdentity(setting);
  throw new Error("the server runs as root, so the transport needs a user");
}
