// The only place where sync removes mail. It runs after all copying, because over IMAP a move
// looks like a deletion in one folder and a new message in another.
import { attempt, type Job, type Trees } from "./job.ts";
import type { Link, Pair } from "./memory.ts";
import {
  ascending,
  type Both,
  type Folder,
  looksSame,
  OTHER,
  Refusal,
  type SideName,
  slices,
} from "./side.ts";

export interface Deletion {
  readonly link: Link;
  /** The side on which a user did it. */
  readonly origin: SideName;
  readonly pairs: readonly Pair[];
  /** Set if the whole folder is gone from there. */
  readonly ofFolder?: { readonly hasNewMail: boolean };
}

const PAIRS_PER_BATCH = 500;

/** Whether no message has come into any folder, so that none can have been moved unseen. */
function hasNothingNew(before: Map<string, Folder>, now: Map<string, Folder>): boolean {
  return [...now.values()].every(({ name, uidValidity, uidNext }) => {
    const old = before.get(name);
    return old?.uidValidity === uidValidity && old.uidNext === uidNext;
  });
}

async function expunge(job: Job, trees: Trees, deletion: Deletion, pairs: Pair[]): Promise<void> {
  const { link, origin } = deletion;
  const side = OTHER[origin];
  const source = trees[origin].get(link.name);
  const target = trees[side].get(link.name) as Folder;
  const uidsOn = (one: SideName, some: Pair[]): number[] =>
    ascending(some.map((pair) => pair[one].uid));

  // Both sides are asked again, by UID, so that no fault in a listing can cost a message.
  if (source && (await job.sides[origin].describe(source, uidsOn(origin, pairs))).size > 0) {
    throw new Refusal("a listing left out messages that are still there");
  }
  const present = await job.sides[side].describe(target, uidsOn(side, pairs));
  const doomed = pairs.filter((pair) => {
    const entry = present.get(pair[side].uid);
    return entry && looksSame(entry, pair[side]);
  });
  if (doomed.length > 0) await job.sides[side].expunge(target, uidsOn(side, doomed));
  job.changes[side].expunged += doomed.length;
  await job.memory.dropPairs(link, pairs);
}

/** A folder with mail in it, or with folders below it, stays and is made again on the other side. */
async function deleteFolder(job: Job, trees: Trees, { link, origin }: Deletion): Promise<void> {
  const side = OTHER[origin];
  const folder = trees[side].get(link.name) as Folder;
  const isParent = trees[side].keys().some((name) => name.startsWith(`${link.name}/`));
  if (!isParent && (await job.sides[side].deleteIfEmpty(folder))) {
    trees[side].delete(link.name);
    job.changes[side].folders_changed++;
  }
  await job.memory.forget(link);
}

/**
 * `uncopiedSizes` are those of each side's new messages that the other still lacks: a deleted message
 * of such a size may have been moved. False if mail has arrived meanwhile, and all has to wait.
 */
export async function passOnDeletions(
  job: Job,
  trees: Trees,
  deletions: readonly Deletion[],
  uncopiedSizes: Both<Set<number>>,
): Promise<boolean> {
  for (const origin of new Set(deletions.map((deletion) => deletion.origin))) {
    const now = await job.sides[origin].listFolders();
    if (!hasNothingNew(trees[origin], now)) return false;
    const isBack = ({ link, ofFolder, origin: side }: Deletion): boolean =>
      side === origin && ofFolder !== undefined && now.has(link.name);
    if (deletions.some(isBack)) return false;
  }
  const deepestFirst = deletions.toSorted(
    (one, other) => other.link.name.length - one.link.name.length,
  );
  for (const deletion of deepestFirst) {
    const { link, origin, pairs, ofFolder } = deletion;
    const certain = pairs.filter((pair) => !uncopiedSizes[origin].has(pair[origin].size));
    await attempt(job, link.name, async () => {
      for (const some of slices(certain, PAIRS_PER_BATCH)) {
        await expunge(job, trees, deletion, some);
      }
      if (ofFolder && (ofFolder.hasNewMail || certain.length === pairs.length)) {
        await deleteFolder(job, trees, deletion);
      }
    });
  }
  return true;
}
