// Giving up root. It happens after the ports are bound and before anything else is opened.
import {
  lchown,
  lstat,
  mkdir,
  open,
  opendir,
  readdir,
  readFile,
  realpath,
  stat,
} from "node:fs/promises";
import { dirname, join } from "node:path";
import { errorText } from "../base/errors.ts";
import type { Config } from "../config/schema.ts";
import { findIdentity, type Identity } from "../delivery/process.ts";
import {
  belongsInDropFolder,
  dropFolderFor,
  FOLDER_MODE,
  OPEN_UNTRUSTED,
} from "../intake/drop/folder.ts";
import type { Logger } from "../log/logger.ts";
import { makePrivateFolder } from "../store/private-files.ts";
import { LOCK_FILE } from "../store/server-lock.ts";
import { DATABASE_FILE } from "../store/store.ts";

/** One of these shows that a folder is ours, and not one that a slip in `data_dir` named. */
const OUR_NAMES = [LOCK_FILE, "dkim", DATABASE_FILE];

export function isRoot(): boolean {
  return process.getuid?.() === 0;
}

/** Links are never followed, and the folder goes last, so its new owner cannot meddle meanwhile. */
export async function chownTree(folder: string, owner: Identity): Promise<void> {
  for await (const entry of await opendir(folder)) {
    const path = join(folder, entry.name);
    if (entry.isDirectory()) await chownTree(path, owner);
    else await lchown(path, owner.uid, owner.gid);
  }
  await lchown(folder, owner.uid, owner.gid);
}

/** What is missing of the path is made so that the service's user can pass through it. */
export async function makeOpenFolder(folder: string): Promise<void> {
  const umask = process.umask(0o022);
  await mkdir(folder, { recursive: true }).finally(() => process.umask(umask));
}

/** Makes the folder if it is missing. Gives its real path if root has it, else undefined. */
async function folderOfRoot(folder: string): Promise<string | undefined> {
  await makeOpenFolder(dirname(folder));
  await makePrivateFolder(folder);
  const isRoots = (await lstat(folder)).uid === 0 && (await stat(folder)).uid === 0;
  return isRoots ? realpath(folder) : undefined;
}

/** Makes the data folder for `owner`, or hands over one that root made. */
export async function giveDataFolder(config: Config, owner: Identity): Promise<void> {
  const folder = await folderOfRoot(config.data_dir);
  if (!folder) return;
  const names = (await readdir(folder)).filter((name) => name !== "lost+found");
  const isOurs = names.length === 0 || names.some((name) => OUR_NAMES.includes(name));
  const holdsConfig = (await realpath(config.file)).startsWith(join(folder, "/"));
  const othersMayWrite = ((await stat(folder)).mode & 0o022) !== 0;
  if (!isOurs || holdsConfig || othersMayWrite) {
    const problem = `${folder} belongs to root, and is not for mail alone`;
    throw new Error(`${config.locate("data_dir")}: data_dir: ${problem}; name a folder of its own`);
  }
  await chownTree(folder, owner);
}

/** With its mode, since the service's sandbox forbids setting the setgid bit. */
export async function giveDropFolder(path: string, { uid, gid }: Identity): Promise<void> {
  const folder = await folderOfRoot(path);
  if (!folder || !(await readdir(folder)).every(belongsInDropFolder)) return;
  await using handle = await open(folder, OPEN_UNTRUSTED);
  await handle.chown(uid, gid);
  await handle.chmod(FOLDER_MODE);
}

/** As at a login, so that a group such as `ssl-cert` gives its access. */
async function groupsOf(user: string): Promise<number[]> {
  const entries = (await readFile("/etc/group", "utf8")).split("\n").map((line) => line.split(":"));
  return entries
    .filter(([, , , members = ""]) => members.split(",").includes(user))
    .map(([, , gid]) => Number(gid));
}

/** For good, and in every thread. */
export async function becomeUser(user: string, { uid, gid }: Identity): Promise<void> {
  process.setgroups?.([gid, ...(await groupsOf(user.replace(/:.*/, "")))]);
  process.setgid?.(gid);
  process.setuid?.(uid);
  if (process.getuid?.() !== uid || process.geteuid?.() !== uid) {
    throw new Error(`could not become ${user}`);
  }
}

async function lowestOpenPort(): Promise<number> {
  const setting = readFile("/proc/sys/net/ipv4/ip_unprivileged_port_start", "utf8");
  return Number(await setting.catch(() => "1024"));
}

/**
 * Does nothing unless we are root and `user` is set. Then `bind` is called while we still are.
 * Returns the lowest port that can be bound afterwards.
 */
export async function dropPrivileges(
  config: Config,
  log: Logger,
  bind: () => void,
): Promise<number> {
  const { user } = config;
  if (user === undefined || !isRoot()) return 0;
  const identity = await findIdentity(user).catch((error: unknown) => {
    throw new Error(`${config.locate("user")}: user: ${errorText(error)}`);
  });
  bind();
  await giveDataFolder(config, identity);
  // The server works without a drop folder, and says so when it finds none.
  if (config.queue.pickup) {
    await giveDropFolder(dropFolderFor(config.file), identity).catch(() => {});
  }
  await becomeUser(user, identity);
  log.info({ user }, "gave up root");
  await readFile(config.file).catch(() => {
    log.warn({ user, file: config.file }, "this user cannot read the config, so reloads will fail");
  });
  return lowestOpenPort();
}
