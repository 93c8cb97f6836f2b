// Makes a backup, or brings one up to date, while mail flows.
import { chmod, constants, type FileHandle, lchown, open, readdir, stat } from "node:fs/promises";
import { dirname, join, relative } from "node:path";
import { errorCode } from "../base/errors.ts";
import { BodyFiles } from "../store/bodies/files.ts";
import {
  makePrivateFolder,
  PRIVATE_FOLDER,
  readOrCreatePrivateFile,
} from "../store/private-files.ts";
import { tryLockFile } from "../store/server-lock.ts";
import { createDatabaseFile } from "../store/sqlite/engine.ts";
import { FrozenDatabase } from "../store/sqlite/frozen.ts";
import { checkFormat } from "../store/sqlite/open.ts";
import { BODIES_FOLDER, DATABASE_FILE } from "../store/store.ts";
import {
  Archive,
  BackupError,
  BODY_FILE,
  blocksOf,
  type SavedFile,
  writeWhole,
} from "./archive.ts";
import { findBodyProblem, type Progress } from "./verify.ts";

const ID_FILE = "backup.id";
const LOCK_FILE = "backup.lock";
/** What is saved in another way, belongs to a running server, or is left by a restore or move. */
const NOT_COPIED =
  /^(?:bodies$|pillarbox\.db|server\.|restoring$|moving$|before-restore-|lost\+found$)/;
const MAX_ROUNDS = 10;

interface BackupPlan {
  readonly dataDir: string;
  readonly folder: string;
  /** The config, and then the files that it names. */
  readonly files: readonly string[];
  readonly progress: Progress;
}

interface BackupResult {
  readonly writtenBytes: number;
  /** Bodies whose file is neither in the data folder nor in the backup. */
  readonly missingBodies: number;
}

class Backup {
  private readonly bodies: BodyFiles;

  constructor(
    private readonly plan: BackupPlan,
    private readonly archive: Archive,
    private readonly ownerId: number,
  ) {
    this.bodies = new BodyFiles(join(plan.dataDir, BODIES_FOLDER));
  }

  /** So that nothing planted in the data folder can borrow root's rights. */
  async openOwn(path: string): Promise<FileHandle> {
    const handle = await open(
      path,
      constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK,
    );
    const found = await handle.stat();
    if (found.isFile() && (found.uid === this.ownerId || process.getuid?.() !== 0)) return handle;
    await handle.close();
    throw new BackupError(
      `${path} is not a file of the database's owner; give it to uid ${this.ownerId}`,
    );
  }

  /** Gives the names of the files that are not to be had. */
  async copyBodies(database: FrozenDatabase): Promise<string[]> {
    const missing: string[] = [];
    const total = database.fileCount;
    let done = 0;
    for (const body of database.files()) {
      if (!BODY_FILE.test(body.file)) {
        throw new BackupError("the database is damaged; run `pillarbox verify`");
      }
      const target = this.archive.bodies.pathOf(body.file);
      const existing = await stat(target).catch(() => undefined);
      try {
        await using source = await this.openOwn(this.bodies.pathOf(body.file));
        // A file never changes, so one of the two is damaged. A good copy must not be replaced.
        const differs = existing && existing.size !== (await source.stat()).size;
        if (!existing || (differs && !(await findBodyProblem(this.bodies, body)))) {
          this.archive.writtenBytes += await writeWhole(target, blocksOf(source));
        }
      } catch (error) {
        if (errorCode(error) !== "ENOENT") throw error;
        if (!existing) missing.push(body.file);
      }
      this.plan.progress("copying large messages", ++done, total);
    }
    return missing;
  }

  /**
   * A snapshot of which the backup has every body. A file that is gone was either purged after the
   * snapshot, and then the next one does not name it, or is lost.
   */
  async freeze(): Promise<{ database: FrozenDatabase; missingBodies: number }> {
    let goneBefore: Set<string> | undefined;
    for (let round = 0; round < MAX_ROUNDS; round++) {
      using undo = new DisposableStack();
      const database = undo.use(await FrozenDatabase.open(join(this.plan.dataDir, DATABASE_FILE)));
      const gone = await this.copyBodies(database);
      if (gone.every((file) => goneBefore?.has(file))) {
        undo.move();
        return { database, missingBodies: gone.length };
      }
      goneBefore = new Set(gone);
    }
    throw new BackupError("mail is being purged faster than it is copied; try again");
  }

  async saveDatabase(database: FrozenDatabase, handle: FileHandle): Promise<SavedFile> {
    const corruption = database.corruption();
    if (corruption) {
      throw new BackupError(`the database is damaged, so the backup is unchanged: ${corruption}`);
    }
    const { size } = database;
    let done = 0;
    const blocks = await this.archive.save(blocksOf(handle, size), (blockSize) => {
      done += blockSize;
      this.plan.progress("copying the database", done, size);
    });
    if (done !== size) {
      throw new BackupError("the database is cut short, so the backup is unchanged");
    }
    return { path: DATABASE_FILE, mode: 0o600, blocks };
  }

  async saveFile(path: string, opening: Promise<FileHandle>): Promise<SavedFile> {
    await using handle = await opening;
    const mode = (await handle.stat()).mode & 0o777;
    return { path, mode, blocks: await this.archive.save(blocksOf(handle)) };
  }

  /** Keys and secrets. */
  async saveDataFiles(inner = ""): Promise<SavedFile[]> {
    const saved: SavedFile[] = [];
    for (const entry of await readdir(join(this.plan.dataDir, inner), { withFileTypes: true })) {
      const path = join(inner, entry.name);
      if (NOT_COPIED.test(path) || path.endsWith(".tmp")) continue;
      if (entry.isDirectory()) saved.push(...(await this.saveDataFiles(path)));
      if (!entry.isFile()) continue;
      saved.push(await this.saveFile(path, this.openOwn(join(this.plan.dataDir, path))));
    }
    return saved;
  }
}

async function prepareFolder({ folder, dataDir }: BackupPlan): Promise<void> {
  if (!/^\.\.(?:\/|$)/.test(relative(dataDir, folder))) {
    throw new BackupError(
      `${folder} is inside the data folder; name another, best on another disk`,
    );
  }
  // Else a disk that is not mounted would be filled in for by the one below it.
  if (!(await stat(dirname(folder)).catch(() => undefined))) {
    throw new BackupError(`${dirname(folder)} does not exist; is its disk mounted?`);
  }
  await makePrivateFolder(folder);
  const names = (await readdir(folder)).filter((name) => name !== "lost+found");
  if (names.length > 0 && !names.includes(LOCK_FILE)) {
    throw new BackupError(`${folder} holds other files; name a new or empty folder`);
  }
  await chmod(folder, PRIVATE_FOLDER).catch((cause: unknown) => {
    throw new BackupError(`${folder} cannot be made private; use a disk with Unix permissions`, {
      cause,
    });
  });
  await createDatabaseFile(join(folder, LOCK_FILE));
}

export async function makeBackup(plan: BackupPlan): Promise<BackupResult> {
  const { dataDir, folder } = plan;
  const owner = await stat(join(dataDir, DATABASE_FILE)).catch((error: unknown) => {
    throw errorCode(error) === "ENOENT" ? new BackupError(`${dataDir} holds no mail yet`) : error;
  });
  const archive = new Archive(folder);
  const backup = new Backup(plan, archive, owner.uid);
  // Opened first, so that it is closed last.
  await using databaseFile = await backup.openOwn(join(dataDir, DATABASE_FILE));
  await checkFormat(join(dataDir, DATABASE_FILE));
  await prepareFolder(plan);
  using lock = tryLockFile(join(folder, LOCK_FILE), 0);
  if (!lock) throw new BackupError(`another backup to ${folder} is running`);

  const previous = await archive.readManifest();
  const idPath = join(dataDir, ID_FILE);
  await readOrCreatePrivateFile(idPath, () => crypto.randomUUID());
  await lchown(idPath, owner.uid, owner.gid);
  await using idFile = await backup.openOwn(idPath);
  const id = await idFile.readFile("utf8");
  // As when a new machine runs its nightly backup before anyone has restored.
  if (previous && previous.id !== id) {
    throw new BackupError(
      `${folder} is the backup of another data folder; restore it, or name a new folder`,
    );
  }

  const frozen = await backup.freeze();
  using database = frozen.database;
  const made = new Date().toISOString();
  const data = [
    await backup.saveDatabase(database, databaseFile),
    ...(await backup.saveDataFiles()),
  ];
  const saved: SavedFile[] = [];
  for (const path of plan.files) {
    if (!path.startsWith(join(dataDir, DATABASE_FILE))) {
      saved.push(await backup.saveFile(path, open(path)));
    }
  }
  const [config, ...named] = saved as [SavedFile, ...SavedFile[]];
  await archive.commit({ format: database.format, id, made, data, config, named }, (file) =>
    database.namesFile(file),
  );
  return { writtenBytes: archive.writtenBytes, missingBodies: frozen.missingBodies };
}
