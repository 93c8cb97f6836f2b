import { PendingBodies } from "../mailbox/imports.ts";
import { addProblem, attempt, type Job, type Link, type Pair } from "./job.ts";
import { MAX_MESSAGE_BYTES } from "./remote/responses.ts";
import { type Both, type Entry, type Folder, OTHER, type SideName, SyncError } from "./replica.ts";

const MESSAGES_PER_BATCH = 100;
const BYTES_PER_BATCH = 8 * 1024 * 1024;

function* batches(entries: readonly Entry[]): Generator<Entry[]> {
  let batch: Entry[] = [];
  let bytes = 0;
  for (const entry of entries.toSorted((one, other) => one.uid - other.uid)) {
    batch.push(entry);
    bytes += entry.size;
    if (batch.length < MESSAGES_PER_BATCH && bytes < BYTES_PER_BATCH) continue;
    yield batch;
    batch = [];
    bytes = 0;
  }
  if (batch.length > 0) yield batch;
}

async function download(job: Job, folders: Both<Folder>, entries: Entry[]): Promise<Pair[]> {
  const { store, config, sides } = job;
  await using bodies = new PendingBodies(sides.local.account);
  const uids = entries.filter(({ size }) => size <= MAX_MESSAGE_BYTES).map(({ uid }) => uid);
  const received = await sides.remote.read(folders.remote, uids, async ({ size, chunks }) => {
    if ((await store.freeSpace()) < config.store.min_free_space + size) {
      throw new SyncError("the disk is nearly full");
    }
    return bodies.write(chunks);
  });

  const pairs: Pair[] = [];
  // All at once, so that they share one commit.
  const appends = entries.map((remote) => {
    const pending = received.get(remote.uid);
    if (!pending) return undefined;
    return attempt(job, `${folders.remote.name}, UID ${remote.uid} there`, async () => {
      const uid = await sides.local.append(folders.local, remote, pending);
      pairs.push({ local: { ...remote, uid, size: pending.body.size }, remote });
    });
  });
  await Promise.all(appends);
  return pairs;
}

async function upload(job: Job, folders: Both<Folder>, entries: Entry[]): Promise<Pair[]> {
  const { local, remote } = job.sides;
  const byUid = new Map(entries.map((entry) => [entry.uid, entry]));
  const sent: { entry: Entry; uid: number; flags: string }[] = [];
  await local.read(folders.local, [...byUid.keys()], async (content, localUid) => {
    const entry = byUid.get(localUid) as Entry;
    const flags = await remote.keepable(folders.remote, entry.flags);
    await attempt(job, `${folders.local.name}, UID ${localUid} here`, async () => {
      const uid = await remote.append(folders.remote, { ...entry, flags }, content);
      sent.push({ entry, uid, flags });
    });
  });
  // Its size and date there are the server's to decide.
  const stored = await remote.describe(
    folders.remote,
    sent.map(({ uid }) => uid),
  );
  return sent.map(({ entry, uid, flags }) => {
    const copy = stored.get(uid);
    if (copy) return { local: entry, remote: { ...copy, flags } };
    // To note it would make a copy that was never kept look like a deletion.
    throw new SyncError(`${folders.remote.name}: a copy was gone at once from the other server`);
  });
}

/** Copies to `side` from the other. Returns the entries that were not copied. */
export async function copyMessages(
  job: Job,
  link: Link,
  folders: Both<Folder>,
  side: SideName,
  entries: readonly Entry[],
): Promise<Entry[]> {
  const left = new Set(entries);
  for (const batch of batches(entries)) {
    job.signal.throwIfAborted();
    const pairs = await (side === "local" ? download : upload)(job, folders, batch);
    await job.memory.savePairs(link, pairs);
    for (const pair of pairs) left.delete(pair[OTHER[side]]);
    job.changes[side].added += pairs.length;
    job.progress(link.name, entries.length - left.size, entries.length);
  }
  reportLeft(job, link, OTHER[side], [...left]);
  return [...left];
}

export function reportLeft(job: Job, link: Link, side: SideName, left: readonly Entry[]): void {
  if (left.length === 0) return;
  const uids = left.slice(0, 10).map(({ uid }) => uid);
  const place = side === "local" ? "here" : "there";
  addProblem(job, `${link.name}: ${left.length} not copied, with UID ${uids.join(", ")} ${place}`);
}
