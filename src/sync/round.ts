// One round over all of a user's folders.
//
// Invariants:
// - A message is expunged only if its pair is remembered under the UIDVALIDITYs of today.
// - Nothing is expunged in a round in which a folder could not be read.
// - A link is settled only with what its folders showed before the round changed them, and only if
//   nothing is left to do. So whatever is cut short is looked at again.
import { type Deletion, passOnDeletions } from "./deletions.ts";
import { createFolders, findBrokenLinks, followRenames, pruneLinks } from "./folders.ts";
import { attempt, type Job, mayChange, type Trees } from "./job.ts";
import type { Link } from "./memory.ts";
import { listChecked, RestoredError, syncMessages, unpaired } from "./messages.ts";
import {
  ascending,
  type Both,
  type Entry,
  type Folder,
  OTHER,
  SIDES,
  type SideName,
  slices,
} from "./side.ts";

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
