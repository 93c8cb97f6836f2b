// Brings one folder in step, apart from deletions: those it only finds.

import { copyMessages, reportLeft } from "./copy.ts";
import { type Job, type Link, mayChange, type Pair } from "./job.ts";
import { firstMerging, type Merging, mergeFlags, sameFlags } from "./merge.ts";
import { MAX_MESSAGE_BYTES } from "./remote/responses.ts";
import {
  ascending,
  type Both,
  type Content,
  type Entry,
  type Folder,
  type Listing,
  looksSame,
  OTHER,
  SIDES,
  type SideName,
  slices,
} from "./replica.ts";

// Finds the messages that both sides have, where the kept state does not say so.

const MESSAGES_PER_READ = 200;

/** Blind to what servers change in passing: line ends, and NUL, which Dovecot sends as 0x80. */
async function digestOf({ chunks }: Content): Promise<string> {
  const hash = new Bun.CryptoHasher("sha256");
  for await (const chunk of chunks) {
    const text = chunk.toString("latin1").replaceAll("\r", "").replaceAll("\0", "\x80");
    hash.update(Buffer.from(text, "latin1"));
  }
  return hash.digest("base64");
}

export interface Matches {
  readonly pairs: Pair[];
  /** Those that may have a twin, but could not be read. */
  readonly unread: Set<Entry>;
}

/** One to one, so that two equal messages stay two. */
export async function matchByContent(
  job: Job,
  folders: Both<Folder>,
  entries: Both<Entry[]>,
): Promise<Matches> {
  const unread = new Set<Entry>();

  async function* digests(side: SideName): AsyncGenerator<[string, Entry]> {
    // A copy keeps its size or its date, so no other message need be read.
    const sizes = new Set(entries[OTHER[side]].map(({ size }) => size));
    const dates = new Set(entries[OTHER[side]].map(({ date }) => date));
    const likely = entries[side].filter(
      ({ size, date }) => size <= MAX_MESSAGE_BYTES && (sizes.has(size) || dates.has(date)),
    );
    let done = 0;
    for (const some of slices(likely, MESSAGES_PER_READ)) {
      job.signal.throwIfAborted();
      const uids = ascending(some.map(({ uid }) => uid));
      const read = await job.sides[side].read(folders[side], uids, digestOf);
      for (const entry of some) {
        const digest = read.get(entry.uid);
        if (digest) yield [digest, entry];
        else unread.add(entry);
      }
      done += some.length;
      job.progress(`${folders[side].name} (comparing)`, done, likely.length);
    }
  }

  const waiting = Map.groupBy(await Array.fromAsync(digests("local")), ([digest]) => digest);
  const pairs: Pair[] = [];
  for await (const [digest, remote] of digests("remote")) {
    const local = waiting.get(digest)?.shift()?.[1];
    if (local) pairs.push({ local, remote });
  }
  return { pairs, unread };
}

/** A side has given out UIDs again, or is about to: it was restored. */
export class RestoredError extends Error {
  constructor(readonly link: Link) {
    super(`${link.name} is older than it was`);
  }
}

export interface Findings {
  /** The pairs whose message is gone from that side, and is to go from the other. */
  readonly deleted: Both<Pair[]>;
  /** New on that side, and still missing on the other. */
  readonly uncopied: Both<Entry[]>;
}

/** Throws a RestoredError if the folder contradicts what is remembered of it. */
export async function listChecked(
  job: Job,
  link: Link,
  side: SideName,
  folder: Folder,
  pairs: readonly Pair[],
): Promise<Listing> {
  const entries = pairs.map((pair) => pair[side]);
  const { modseq } = link[side];
  const isSettled = link.settledFor === job.direction && !link.isDoubted;
  const earlier = isSettled && modseq ? { modseq, entries } : undefined;
  const listing = await job.sides[side].listMessages(folder, earlier);
  for (const entry of entries) {
    const now = listing.get(entry.uid);
    if (now ? !looksSame(entry, now) : entry.uid >= folder.uidNext) throw new RestoredError(link);
  }
  return listing;
}

export function unpaired(listing: Listing, pairs: readonly Pair[], side: SideName): Entry[] {
  const paired = new Set(pairs.map((pair) => pair[side].uid));
  return [...listing.values()].filter(({ uid }) => !paired.has(uid));
}

export async function syncMessages(job: Job, link: Link, folders: Both<Folder>): Promise<Findings> {
  const known = await job.memory.pairs(link);
  const listings = {
    local: await listChecked(job, link, "local", folders.local, known),
    remote: await listChecked(job, link, "remote", folders.remote, known),
  };

  const mergings: Merging[] = [];
  const dropped = new Set<Pair>();
  /** By the message that is left of each. */
  const halved = new Map<Entry, Pair>();
  const lone: Both<Entry[]> = {
    local: unpaired(listings.local, known, "local"),
    remote: unpaired(listings.remote, known, "remote"),
  };
  for (const pair of known) {
    const [local, remote] = SIDES.map((side) => listings[side].get(pair[side].uid));
    const left = local ?? remote;
    if (local && remote) {
      const before = { local: pair.local.flags, remote: pair.remote.flags };
      if (sameFlags(before.local, local.flags) && sameFlags(before.remote, remote.flags)) continue;
      mergings.push({ before, now: { local, remote } });
      continue;
    }
    if (left) lone[local ? "local" : "remote"].push(left);
    if (left && !link.isDoubted) halved.set(left, pair);
    else dropped.add(pair);
  }

  // The rest of a pair takes part too, since its twin may have been moved away and back.
  const hasNew = SIDES.some((side) => lone[side].some((entry) => !halved.has(entry)));
  const matches = await matchByContent(job, folders, hasNew ? lone : { local: [], remote: [] });
  const matched = new Set(matches.pairs.flatMap(({ local, remote }) => [local, remote]));
  for (const entry of matched) {
    const old = halved.get(entry);
    if (old) dropped.add(old);
  }
  await job.memory.dropPairs(link, [...dropped]);
  if (link.isDoubted) await job.memory.save({ ...link, isDoubted: false, settledFor: undefined });
  await mergeFlags(job, link, folders, [...mergings, ...matches.pairs.map(firstMerging)]);

  const findings: Findings = {
    deleted: { local: [], remote: [] },
    uncopied: { local: [], remote: [] },
  };
  for (const side of SIDES) {
    const other = OTHER[side];
    const rest = lone[side].filter((entry) => !matched.has(entry));
    if (mayChange(job, side)) {
      findings.deleted[other] = rest.flatMap((one) => halved.get(one) ?? []);
    }
    if (!mayChange(job, other)) continue;
    const fresh = rest.filter((entry) => !halved.has(entry));
    const unread = fresh.filter((entry) => matches.unread.has(entry));
    const readable = fresh.filter((entry) => !matches.unread.has(entry));
    reportLeft(job, link, side, unread);
    const left = await copyMessages(job, link, folders, other, readable);
    findings.uncopied[side] = [...unread, ...left];
  }
  return findings;
}
