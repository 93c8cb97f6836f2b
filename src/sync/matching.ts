// Finds the messages that both sides have, where the kept state does not say so.
import type { Job } from "./job.ts";
import type { Pair } from "./memory.ts";
import { MAX_MESSAGE_BYTES } from "./remote/values.ts";
import {
  ascending,
  type Both,
  type Content,
  type Entry,
  type Folder,
  OTHER,
  type SideName,
  slices,
} from "./side.ts";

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
