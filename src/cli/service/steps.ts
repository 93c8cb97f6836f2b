// What `service install` does. Each step can be done again, as after an upgrade.
import { chmod, chown, lstat, readFile, readlink, stat, symlink } from "node:fs/promises";
import { dirname, join } from "node:path";
import { changeConfig } from "../../config/change.ts";
import { namedFiles } from "../../config/named-files.ts";
import type { Config } from "../../config/schema.ts";
import { setKey } from "../../config/toml/edit.ts";
import { findIdentity, type Identity } from "../../delivery/process.ts";
import { giveDataFolder, giveDropFolder, makeOpenFolder } from "../../server/privileges.ts";
import { writeWhole } from "../../store/backup/archive.ts";
import { CommandError } from "../command.ts";
import { EXECUTABLE, type Service, UNIT_FILE, unitText } from "./unit.ts";

const LINKS = ["/usr/sbin/sendmail", "/usr/bin/mailq", "/usr/bin/newaliases"];

export interface Step {
  readonly title: string;
  /** May give a remark, on why there was nothing to do. */
  run(): Promise<unknown>;
}

async function addUser(user: string, root: string): Promise<void> {
  const program = Bun.which("systemd-sysusers");
  if (!program) {
    throw new CommandError(
      "unavailable",
      "systemd-sysusers is missing; does this machine use systemd?",
    );
  }
  const child = Bun.spawn([program, `--root=${root}`, "--inline", `u ${user} - Pillarbox`], {
    stderr: "pipe",
  });
  const complaint = await child.stderr.text();
  if ((await child.exited) !== 0) {
    throw new CommandError("cannotCreate", `cannot add ${user}: ${complaint.trim()}`);
  }
}

/** By a rename, so that a server that is running the old executable goes on. */
async function place(path: string, bytes: Buffer, mode: number): Promise<void> {
  await makeOpenFolder(dirname(path));
  await writeWhole(path, [bytes]);
  await chmod(path, mode);
}

/** Only in the config's own folder: a file elsewhere may be another program's. */
async function shareConfig(config: Config, { gid }: Identity): Promise<void> {
  const folder = dirname(config.file);
  const isOwnFolder = /pillarbox/i.test(folder);
  for (const file of await namedFiles(config)) {
    const found = await lstat(file);
    const isOurs = isOwnFolder && file.startsWith(join(folder, "/")) && found.isFile();
    if (file !== config.file && (!isOurs || (found.mode & 0o004) !== 0)) continue;
    const { uid, mode } = await stat(file);
    await chown(file, uid, gid);
    await chmod(file, (mode & 0o700) | ((mode & 0o100) === 0 ? 0o040 : 0o050));
  }
}

async function link(path: string): Promise<string | undefined> {
  if ((await readlink(path).catch(() => "")) === EXECUTABLE) return undefined;
  if (await lstat(path).catch(() => undefined)) {
    return "left alone, as it is another program's; remove that, and run this again";
  }
  await makeOpenFolder(dirname(path));
  await symlink(EXECUTABLE, path);
  return undefined;
}

export function installSteps(config: Config, service: Service, root: string): Step[] {
  const { user, configFile, dataDir, dropFolder } = service;
  const identity = (): Promise<Identity> => findIdentity(config.user ?? user, root);
  return [
    {
      title: `Add the system user ${user}`,
      run: () => identity().catch(() => addUser(user, root)),
    },
    {
      title: `Copy this executable to ${EXECUTABLE}`,
      run: async () => place(join(root, EXECUTABLE), await readFile(process.execPath), 0o755),
    },
    {
      title: `Set user in ${configFile}, and let that user read it`,
      async run(): Promise<void> {
        if (!config.user) await changeConfig(config.file, (text) => setKey(text, ["user"], user));
        await shareConfig(config, await identity());
      },
    },
    {
      title: `Give ${dataDir} and ${dropFolder} to ${user}`,
      async run(): Promise<void> {
        const owner = await identity();
        await giveDataFolder({ ...config, data_dir: join(root, dataDir) }, owner);
        await giveDropFolder(join(root, dropFolder), owner);
        const { uid } = await stat(join(root, dataDir));
        if (uid === owner.uid) return;
        throw new CommandError(
          "noPermission",
          `${dataDir} belongs to uid ${uid}; run: chown -R ${user}: ${dataDir}`,
        );
      },
    },
    ...LINKS.map((path) => ({ title: `Link ${path}`, run: () => link(join(root, path)) })),
    {
      title: `Write ${UNIT_FILE}`,
      run: () => place(join(root, UNIT_FILE), Buffer.from(unitText(service)), 0o644),
    },
  ];
}
