// One round over all of a user's folders.
//
// Invariants:
// - A message is expunged only if its pair is remembered under the UIDVALIDITYs of today.
// - Nothing is expunged in a round in which a folder could not be read.
// - A link is settled only with what its folders showed before the round changed them, and only if
//   nothing is left to do. So whatever is cut short is looked at again.

import { createFolders, findBrokenLinks, followRenames, pruneLinks } from "./folders.ts";
import { attempt, type Job, type Link, mayChange, type Pair, type Trees } from "./job.ts";
import { listChecked, RestoredError, syncMessages, unpaired } from "./messages.ts";
import {
  ascending,
  type Both,
  type Entry,
  type Folder,
  looksSame,
  OTHER,
  Refusal,
  SIDES,
  type SideName,
  slices,
} from "./replica.ts";

// The only place where sync removes mail. It runs after all copying, because over IMAP a move
// looks like a deletion in one folder and a new message in another.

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

/** A user may well move or replace all of so few. */
const MAX_LOST_BESIDE_NEW_MAIL = 100;
const UIDS_PER_PROBE = 500;

export async function listTrees({ sides }: Job): Promise<Trees> {
  return { remote: await sides.remote.listFolders(), local: await sides.local.listFolders() };
}

/** As far as the counters tell. Without a modseq they do not show flags. */
function isAsRemembered(job: Job, link: Link, trees: Trees): boolean {
  const isSame = (side: SideName): boolean =>
    Bun.deepEquals(trees[side].get(link.name), link[side]);
  return link.settledFor === job.direction && !link.isDoubted && SIDES.every(isSame);
}

function needsNoLook(job: Job, link: Link, trees: Trees): boolean {
  return link.remote.modseq !== undefined && isAsRemembered(job, link, trees);
}

/** Whether a round would find nothing to do. */
export async function isInStep(job: Job, trees: Trees): Promise<boolean> {
  const links = await job.memory.links();
  const sources = SIDES.filter((side) => mayChange(job, OTHER[side]));
  return (
    sources.every((side) => trees[side].size === links.length) &&
    links.every((link) => needsNoLook(job, link, trees))
  );
}

/**
 * Whether the other server has none of the remembered messages, as one that has lost its files can,
 * with all of its counters in order.
 */
async function wasEmptied(job: Job, links: Link[], { remote }: Trees): Promise<boolean> {
  const hasOldMail = ({ name, remote: before }: Link): boolean => {
    const { messages = 0, uidNext = before.uidNext } = remote.get(name) ?? {};
    return messages > Math.max(0, uidNext - before.uidNext);
  };
  if (links.some(hasOldMail)) return false;
  let lost = 0;
  for (const link of links.filter(({ isDoubted }) => !isDoubted)) {
    const uids = ascending((await job.memory.pairs(link)).map((pair) => pair.remote.uid));
    const folder = remote.get(link.name);
    for (const some of slices(uids, UIDS_PER_PROBE)) {
      if (folder && (await job.sides.remote.describe(folder, some)).size > 0) return false;
    }
    lost += uids.length;
  }
  const isEmpty = remote.values().every(({ messages }) => messages === 0);
  return lost > (isEmpty ? 1 : MAX_LOST_BESIDE_NEW_MAIL);
}

async function doubt(job: Job, broken: Link[]): Promise<void> {
  job.note("one side is new, empty or restored: what it lacks is not taken as deleted");
  await job.memory.doubt(broken);
}

class Round {
  readonly deletions: Deletion[] = [];
  readonly uncopiedSizes: Both<Set<number>> = { local: new Set(), remote: new Set() };

  constructor(
    private readonly job: Job,
    private readonly trees: Trees,
  ) {}

  async visit(name: string, link: Link | undefined): Promise<void> {
    const [local, remote] = SIDES.map((side) => this.trees[side].get(name));
    if (local && remote) return this.visitBoth({ local, remote }, link);
    const side = local ? "local" : "remote";
    const folder = (local ?? remote) as Folder;
    if (link) return this.visitDeleted(link, side, folder);
    // It could not be made on the other side.
    if (mayChange(this.job, OTHER[side])) {
      this.noteUncopied(side, (await this.job.sides[side].listMessages(folder)).values());
    }
  }

  private async visitBoth(folders: Both<Folder>, known: Link | undefined): Promise<void> {
    const { job, trees } = this;
    if (known && needsNoLook(job, known, trees)) return;
    const link = known ?? (await job.memory.link(folders));
    const { deleted, uncopied } = await syncMessages(job, link, folders);
    for (const side of SIDES) {
      this.noteUncopied(side, uncopied[side]);
      if (deleted[side].length > 0) {
        this.deletions.push({ link, origin: side, pairs: deleted[side] });
      }
    }
    const isDone = SIDES.every((side) => deleted[side].length + uncopied[side].length === 0);
    const settledFor = isDone ? job.direction : undefined;
    const next = { ...link, ...folders, isDoubted: false, settledFor };
    // While deletions wait, the older modseq still serves to ask for changes.
    const keepsModseq = link.settledFor === job.direction && !link.isDoubted && !isDone;
    if (!keepsModseq && !Bun.deepEquals(next, link)) await job.memory.save(next);
  }

  /** The folder is left only on `side`. */
  private async visitDeleted(link: Link, side: SideName, folder: Folder): Promise<void> {
    const pairs = await this.job.memory.pairs(link);
    const fresh = unpaired(await listChecked(this.job, link, side, folder, pairs), pairs, side);
    if (mayChange(this.job, OTHER[side])) this.noteUncopied(side, fresh);
    const ofFolder = { hasNewMail: fresh.length > 0 };
    this.deletions.push({ link, origin: OTHER[side], pairs, ofFolder });
  }

  private noteUncopied(side: SideName, entries: Iterable<Entry>): void {
    for (const { size } of entries) this.uncopiedSizes[side].add(size);
  }
}

/** Returns whether it left work that another round can do at once. */
export async function runRound(job: Job, trees: Trees): Promise<boolean> {
  const known = await job.memory.links();
  const broken = findBrokenLinks(known, trees);
  if (broken.length > 0) await doubt(job, broken);
  const renamed = await followRenames(job, await job.memory.links(), trees);
  if (await wasEmptied(job, renamed, trees)) await doubt(job, []);
  const links = await pruneLinks(job, await job.memory.links(), trees);
  await createFolders(job, links, trees);

  const round = new Round(job, trees);
  let sawAll = true;
  try {
    for (const name of new Set(["INBOX", ...trees.local.keys(), ...trees.remote.keys()])) {
      if (!(await attempt(job, name, () => round.visit(name, links.get(name))))) sawAll = false;
    }
  } catch (error) {
    if (!(error instanceof RestoredError)) throw error;
    await doubt(job, [error.link]);
    return true;
  }
  if (!sawAll || round.deletions.length === 0) return false;
  const wasDone = await passOnDeletions(job, trees, round.deletions, round.uncopiedSizes);
  return !wasDone || round.deletions.some(({ ofFolder }) => ofFolder);
}
