// Which folder is which, after renames, and whether a side has lost its past.
import { attempt, isRefusal, type Job, type Link, mayChange, type Trees } from "./job.ts";
import { DELETING_MARK, type Folder, OTHER, SIDES, type SideName } from "./replica.ts";

/** Under its old name or a new one: a rename keeps the UIDVALIDITY on most servers. */
function locate(link: Link, side: SideName, trees: Trees, links: Link[]): Folder | undefined {
  const { uidValidity } = link[side];
  const named = trees[side].get(link.name);
  if (named?.uidValidity === uidValidity) return named;
  const isTaken = ({ name }: Folder): boolean =>
    name === "INBOX" ||
    links.some((other) => other.name === name && other[side].uidValidity === uidValidity);
  const found = [...trees[side].values()].filter(
    (folder) => folder.uidValidity === uidValidity && !isTaken(folder),
  );
  return found.length === 1 && link.name !== "INBOX" ? found[0] : undefined;
}

function wentBack(before: Folder, now: Folder): boolean {
  if (now.uidNext < before.uidNext) return true;
  return Boolean(now.modseq && before.modseq && BigInt(now.modseq) < BigInt(before.modseq));
}

/** The links that show a side to be new or restored. No user can give INBOX a new UIDVALIDITY. */
export function findBrokenLinks(links: Link[], trees: Trees): Link[] {
  return links.filter((link) =>
    SIDES.some((side) => {
      const folder = locate(link, side, trees, links);
      return folder ? wentBack(link[side], folder) : link.name === "INBOX";
    }),
  );
}

/**
 * If both sides renamed a folder, the remote name wins. A rename that cannot be repeated ends as a
 * new folder, whose mail is copied, and a deleted one. Returns the links as they are then.
 */
export async function followRenames(job: Job, known: Link[], trees: Trees): Promise<Link[]> {
  // Parents first, since they take their children along.
  const links = known.toSorted((one, other) => one.name.length - other.name.length);
  // One rename can free the name that another needs.
  for (let again = true, passes = 0; again && passes < links.length; passes++) {
    again = false;
    for (const [index, link] of links.entries()) {
      const [local, remote] = SIDES.map((side) => locate(link, side, trees, links));
      // A deletion that was cut short starts again.
      const wasCutShort = !local && remote?.name.startsWith(link.name + DELETING_MARK);
      if (remote && wasCutShort && mayChange(job, "remote")) {
        await rename(job, "remote", remote, link.name);
        trees.remote = await job.sides.remote.listFolders();
      }
      if (!local || !remote) continue;
      const followsRemote =
        job.direction === "both" ? remote.name !== link.name : job.direction === "pull";
      const [side, folder, { name }] = followsRemote
        ? (["local", local, remote] as const)
        : (["remote", remote, local] as const);
      if (folder.name !== name) {
        if (trees[side].has(name) || !(await rename(job, side, folder, name))) continue;
        trees[side] = await job.sides[side].listFolders();
        again = true;
      }
      if (link.name === name) continue;
      links[index] = { ...link, name };
      await job.memory.save({ ...link, name });
    }
  }
  return links;
}

async function rename(job: Job, side: SideName, folder: Folder, name: string): Promise<boolean> {
  try {
    await job.sides[side].renameFolder(folder, name);
    job.changes[side].folders_changed++;
    return true;
  } catch (error) {
    if (isRefusal(error)) return false;
    throw error;
  }
}

/** Forgets each link that can say nothing about the folders of its name. Gives the rest by name. */
export async function pruneLinks(
  job: Job,
  links: Link[],
  trees: Trees,
): Promise<Map<string, Link>> {
  const kept = new Map<string, Link>();
  for (const link of links) {
    const present = SIDES.filter((side) => trees[side].has(link.name));
    const isSame = present.every(
      (side) => trees[side].get(link.name)?.uidValidity === link[side].uidValidity,
    );
    const isDeleted = !link.isDoubted && present.some((side) => mayChange(job, side));
    if (isSame && (present.length === 2 || isDeleted) && !kept.has(link.name)) {
      kept.set(link.name, link);
    } else {
      await job.memory.forget(link);
    }
  }
  return kept;
}

/** Those that one side has, and that the other never had or has lost. */
export async function createFolders(
  job: Job,
  links: ReadonlyMap<string, Link>,
  trees: Trees,
): Promise<void> {
  for (const side of SIDES.filter((one) => mayChange(job, one))) {
    const names = [...trees[OTHER[side]].keys()];
    const missing = names.filter((name) => !trees[side].has(name) && !links.has(name));
    for (const name of missing.sort()) {
      if (await attempt(job, name, () => job.sides[side].createFolder(name))) {
        job.changes[side].folders_changed++;
      }
    }
    if (missing.length > 0) trees[side] = await job.sides[side].listFolders();
  }
}
