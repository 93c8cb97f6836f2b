// Files and directories that their owner may be changing while root works in them. A directory is
// held open, names are looked up from there, and links are not followed. Names are byte strings.
import { dlopen } from "bun:ffi";
import {
  closeSync,
  constants,
  existsSync,
  fchownSync,
  fstatSync,
  fsyncSync,
  ftruncateSync,
  futimesSync,
  lstatSync,
  mkdirSync,
  openSync,
  readdirSync,
  readlinkSync,
  readSync,
  renameSync,
  type Stats,
  symlinkSync,
  unlinkSync,
  writeFileSync,
} from "node:fs";
import { join, resolve } from "node:path";
import { errorCode } from "../base/errors.ts";
import { systemReason } from "../config/text-file.ts";
import { fromByteString, toByteString } from "../message/header.ts";
import { PRIVATE_FILE, PRIVATE_FOLDER } from "../store/private-files.ts";

/**
 * Root moves mail between places with different owners: the data folder, and someone's files. This
 * runs synchronous file calls on the latter with the privileges that the command was started with.
 */
export interface Privileges {
  readonly isRoot: boolean;
  use<Result>(work: () => Result): Result;
}

export function currentPrivileges(): Privileges {
  return { isRoot: process.getuid?.() === 0, use: (work) => work() };
}

/**
 * Like setuid(2), but root stays as the saved user. On Linux one thread can then borrow its access
 * to files, while the store's threads, and any program that we start, never have it.
 */
export function setUserKeepingPrivileges(uid: number): Privileges {
  if (process.platform !== "linux") {
    process.setuid?.(uid);
    return currentPrivileges();
  }
  const { symbols } = dlopen("libc.so.6", {
    setresuid: { args: ["u32", "u32", "u32"], returns: "i32" },
    setfsuid: { args: ["u32"], returns: "i32" },
  });
  if (symbols.setresuid(uid, uid, 0) !== 0) throw new Error(`could not become user ${uid}`);
  return {
    isRoot: true,
    use<Result>(work: () => Result): Result {
      symbols.setfsuid(0);
      try {
        return work();
      } finally {
        symbols.setfsuid(uid);
      }
    },
  };
}

const CHUNK_BYTES = 64 * 1024;

/** Its calls wait for the disk, which a command, unlike the server, may do. */
export class OpenFile implements Disposable {
  /** As of the opening. */
  readonly stats: Stats;

  constructor(
    readonly fd: number,
    private readonly privileges: Privileges,
  ) {
    this.stats = fstatSync(fd);
  }

  /** Shorter only at the end of the file. */
  read(start: number, length: number): Buffer {
    const buffer = Buffer.allocUnsafe(length);
    let filled = 0;
    while (filled < length) {
      const count = readSync(this.fd, buffer, filled, length - filled, start + filled);
      if (count === 0) break;
      filled += count;
    }
    return buffer.subarray(0, filled);
  }

  *chunks(start = 0, end = this.stats.size): Generator<Buffer> {
    for (let at = start; at < end; at += CHUNK_BYTES) {
      const length = Math.min(CHUNK_BYTES, end - at);
      const chunk = this.read(at, length);
      if (chunk.length < length) throw new Error("it became shorter while it was read");
      yield chunk;
    }
  }

  /** Text is a byte string. */
  append(data: Buffer | string): void {
    writeFileSync(this.fd, typeof data === "string" ? Buffer.from(data, "latin1") : data);
  }

  currentStats(): Stats {
    return fstatSync(this.fd);
  }

  truncate(size: number): void {
    ftruncateSync(this.fd, size);
  }

  setTime(time: number): void {
    this.privileges.use(() => futimesSync(this.fd, new Date(time), new Date(time)));
  }

  sync(): void {
    fsyncSync(this.fd);
  }

  [Symbol.dispose](): void {
    closeSync(this.fd);
  }
}

const { O_APPEND, O_CREAT, O_DIRECTORY, O_EXCL, O_NOFOLLOW, O_NONBLOCK, O_RDONLY, O_WRONLY } =
  constants;

/** Bun has no openat(2), but a path through /proc does the same. */
const HAS_PROC = existsSync("/proc/self/fd");

export class Directory implements Disposable {
  private readonly owner: Stats;

  private constructor(
    private readonly privileges: Privileges,
    private readonly fd: number,
    /** For messages. */
    readonly path: string,
  ) {
    this.owner = fstatSync(fd);
  }

  /** The admin's own path may lead through links. For root, a user's must stay with that user. */
  static open(privileges: Privileges, path: string): Directory {
    const start = privileges.isRoot ? "/" : resolve(path);
    let directory = new Directory(privileges, openSync(start, O_RDONLY | O_DIRECTORY), start);
    if (!privileges.isRoot) return directory;
    for (const name of toByteString(resolve(path)).split("/").filter(Boolean)) {
      using parent = directory;
      const fd = parent.openNamed(name, O_DIRECTORY);
      directory = new Directory(privileges, fd, parent.pathOf(name));
    }
    return directory;
  }

  pathOf(name: string): string {
    return join(this.path, fromByteString(name));
  }

  list(): string[] {
    return this.privileges.use(() => readdirSync(this.locate("."), { encoding: "latin1" }));
  }

  /** Of a link itself. Undefined if nothing has this name. */
  stat(name: string): Stats | undefined {
    return this.privileges.use(() => lstatSync(this.locate(name), { throwIfNoEntry: false }));
  }

  readLink(name: string): string {
    return this.privileges.use(() => readlinkSync(this.locate(name), "latin1"));
  }

  child(name: string): Directory {
    return new Directory(this.privileges, this.openEntry(name, O_DIRECTORY), this.pathOf(name));
  }

  openFile(name: string): OpenFile {
    return this.checkFile(this.openEntry(name, O_RDONLY));
  }

  /** For a name that the admin gave, which may be a link as in `open`. */
  openNamedFile(name: string): OpenFile {
    return this.checkFile(this.openNamed(name, O_RDONLY));
  }

  /** Undefined if there is no such file. */
  readFile(name: string, maxBytes: number): Buffer | undefined {
    if (!this.stat(name)) return undefined;
    using file = this.openFile(name);
    if (file.stats.size > maxBytes) throw new Error(`it has more than ${maxBytes} bytes`);
    return file.read(0, file.stats.size);
  }

  makeChild(name: string): void {
    this.privileges.use(() => mkdirSync(this.locate(name), PRIVATE_FOLDER));
    this.sync();
  }

  /** Like `createFile`, this gives what root makes to the owner of the directory. */
  ensureChild(name: string): Directory {
    if (this.stat(name)) return this.child(name);
    this.makeChild(name);
    const fd = this.chownToOwner(this.openEntry(name, O_DIRECTORY));
    return new Directory(this.privileges, fd, this.pathOf(name));
  }

  createFile(name: string): OpenFile {
    const fd = this.chownToOwner(this.openEntry(name, O_WRONLY | O_APPEND | O_CREAT | O_EXCL));
    return new OpenFile(fd, this.privileges);
  }

  /** Text is a byte string. */
  writeFile(name: string, data: Buffer | string): void {
    using file = this.createFile(name);
    file.append(data);
    file.sync();
  }

  createLink(name: string, target: string): void {
    this.privileges.use(() => symlinkSync(Buffer.from(target, "latin1"), this.locate(name)));
  }

  remove(name: string): void {
    this.privileges.use(() => unlinkSync(this.locate(name)));
  }

  move(name: string, target: Directory, newName: string): void {
    this.privileges.use(() => renameSync(this.locate(name), target.locate(newName)));
  }

  sync(): void {
    fsyncSync(this.fd);
  }

  [Symbol.dispose](): void {
    closeSync(this.fd);
  }

  private locate(name: string): Buffer {
    if (name.includes("/")) throw new Error(`${fromByteString(name)} is not a file's name`);
    const base = HAS_PROC ? `/proc/self/fd/${this.fd}` : toByteString(this.path);
    return Buffer.from(`${base}/${name}`, "latin1");
  }

  /** O_NONBLOCK, because a named pipe would otherwise keep us waiting for ever. */
  private openEntry(name: string, flags: number): number {
    try {
      const mode = flags | O_NOFOLLOW | O_NONBLOCK;
      return this.privileges.use(() => openSync(this.locate(name), mode, PRIVATE_FILE));
    } catch (error) {
      const mayBeLink = ["ELOOP", "ENOTDIR"].includes(errorCode(error) ?? "");
      if (mayBeLink && this.stat(name)?.isSymbolicLink()) {
        throw new Error("it is a symbolic link, and those are not followed");
      }
      throw error;
    }
  }

  private openNamed(name: string, flags: number): number {
    const link = this.stat(name);
    if (!link?.isSymbolicLink()) return this.openEntry(name, flags);
    const fd = this.privileges.use(() => openSync(this.locate(name), flags | O_NONBLOCK));
    const author = link.uid || this.owner.uid;
    if (!this.privileges.isRoot || author === 0 || fstatSync(fd).uid === author) return fd;
    closeSync(fd);
    throw new Error(`${this.pathOf(name)} is a user's link to what is not theirs; name its target`);
  }

  /** Dovecot copies mail by hard links, so only one to another user's file is refused. */
  private checkFile(fd: number): OpenFile {
    const file = new OpenFile(fd, this.privileges);
    const { nlink, uid } = file.stats;
    const isForeign = this.privileges.isRoot && this.owner.uid !== 0 && uid !== this.owner.uid;
    if (file.stats.isFile() && !(isForeign && nlink > 1)) return file;
    closeSync(fd);
    throw new Error(
      file.stats.isFile() ? "it is a hard link to another user's file" : "it is not a plain file",
    );
  }

  private chownToOwner(fd: number): number {
    const { uid, gid } = this.owner;
    if (this.privileges.isRoot) this.privileges.use(() => fchownSync(fd, uid, gid));
    return fd;
  }
}

/** How import and export tell the admin of what they meet on the way. */
export interface Report {
  /** Something was left behind, so the command will end as a failure. */
  problem(text: string): void;
  note(text: string): void;
  progress(folder: string, done: number, total: number): void;
}

/** Reports a failure, and goes on. */
export function attempt<Result>(
  report: Report,
  place: string,
  work: () => Result,
): Result | undefined {
  try {
    return work();
  } catch (error) {
    report.problem(`${place}: ${systemReason(error)}`);
    return undefined;
  }
}
