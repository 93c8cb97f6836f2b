// Copies new messages. A copy is noted after it is made: one that a crash leaves without a note is
// found by its content in the next run.
import { type BodyWriter, commitBodies } from "../store/bodies/files.ts";
import type { Upload } from "../store/mail/filing.ts";
import { addProblem, attempt, type Job, type Link, type Pair } from "./job.ts";
import { toStoredFlags } from "./local.ts";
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
  await using unfinished = new AsyncDisposableStack();
  const uids = entries.filter(({ size }) => size <= MAX_MESSAGE_BYTES).map(({ uid }) => uid);
  const received = await sides.remote.read(folders.remote, uids, async ({ size, chunks }) => {
    if ((await store.freeSpace()) < config.store.min_free_space + size) {
      throw new SyncError("the disk is nearly full");
    }
    const writer = unfinished.use(store.bodies.createWriter());
    for await (const chunk of chunks) await writer.write(chunk);
    return { writer, body: await writer.finish() };
  });

  const mailboxId = sides.local.idOf(folders.local);
  const pairs: Pair[] = [];
  async function file(remote: Entry, upload: Upload, writer: BodyWriter): Promise<void> {
    const [uid = 0] = await commitBodies([writer], () =>
      store.write("appendMessages", { mailboxId, uploads: [upload] }),
    );
    pairs.push({ local: { ...remote, uid, size: upload.body.size }, remote });
  }
  // Writes that are made together keep their order and share one sync, but fail alone.
  const filings = entries.map((entry) => {
    const message = received.get(entry.uid);
    if (!message) return undefined;
    const { body, writer } = message;
    const upload = { body, receivedAt: entry.date * 1000, ...toStoredFlags(entry.flags) };
    return attempt(job, `${folders.remote.name}, UID ${entry.uid} there`, () =>
      file(entry, upload, writer),
    );
  });
  await Promise.all(filings);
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
