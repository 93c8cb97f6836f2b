// What the two sides of a sync have in common.

export type SideName = "local" | "remote";
export type Both<Value> = Record<SideName, Value>;

export const SIDES: readonly SideName[] = ["local", "remote"];
export const OTHER: Both<SideName> = { local: "remote", remote: "local" };

/** In the name of a folder on the other server for the moment before it is deleted. */
export const DELETING_MARK = "-deleting-";

export interface Folder {
  /** Unicode, with "/" between levels. */
  readonly name: string;
  readonly uidValidity: number;
  readonly uidNext: number;
  /** In decimal, since it can have 63 bits. Absent if the server keeps none. */
  readonly modseq?: string;
  /** Of the remote side only. */
  readonly messages?: number;
}

export interface Entry {
  readonly uid: number;
  /** Names, with spaces between. */
  readonly flags: string;
  readonly size: number;
  /** INTERNALDATE, in seconds. */
  readonly date: number;
}

/** By UID. */
export type Listing = Map<number, Entry>;

export interface Content {
  readonly size: number;
  readonly chunks: AsyncIterable<Buffer> | Iterable<Buffer>;
}

/** What a folder held, at the least, when it had this modseq. */
export interface Earlier {
  readonly modseq: string;
  readonly entries: readonly Entry[];
}

export interface FlagEdit {
  readonly mode: "add" | "remove";
  readonly flags: string;
}

/** Lists of UIDs ascend. A method throws a Refusal if the folder has a new UIDVALIDITY. */
export interface Side {
  /** All of them, or it throws. */
  listFolders(): Promise<Map<string, Folder>>;
  createFolder(name: string): Promise<void>;
  /** With those below it. */
  renameFolder(folder: Folder, name: string): Promise<void>;
  /** Whether it was empty, and so is gone. */
  deleteIfEmpty(folder: Folder): Promise<boolean>;
  listSubscriptions(): Promise<string[]>;
  setSubscribed(name: string, subscribed: boolean): Promise<void>;
  /** All of them, or it throws. */
  listMessages(folder: Folder, earlier?: Earlier): Promise<Listing>;
  /** Those of `uids` that are there now. */
  describe(folder: Folder, uids: readonly number[]): Promise<Listing>;
  /** What `use` made of each message that could be read. It must take all of the chunks. */
  read<Result>(
    folder: Folder,
    uids: readonly number[],
    use: (content: Content) => Promise<Result>,
  ): Promise<Map<number, Result>>;
  /** Those of `flags` that the folder can keep. */
  keepable(folder: Folder, flags: string): Promise<string>;
  changeFlags(folder: Folder, uids: readonly number[], edit: FlagEdit): Promise<void>;
  expunge(folder: Folder, uids: readonly number[]): Promise<void>;
}

/** Ends the run for this user. The message is for the admin. */
export class SyncError extends Error {
  constructor(
    message: string,
    readonly kind: "failed" | "login" | "busy" | "mutual" = "failed",
  ) {
    super(message);
  }
}

/** One step was declined, and the rest can go on. */
export class Refusal extends Error {}

export function ascending(uids: Iterable<number>): number[] {
  return [...uids].sort((one, other) => one - other);
}

export function* slices<Item>(items: readonly Item[], size: number): Generator<Item[]> {
  for (let at = 0; at < items.length; at += size) yield items.slice(at, at + size);
}

/** Tells a UID that was given out again from the message that had it before. */
export function looksSame(one: Entry, other: Entry): boolean {
  return one.size === other.size && one.date === other.date;
}
