// Changing a domain's DKIM keys. New keys sign only once the DNS has shown them for a while, and
// the old ones stay on record until the mail that they signed has arrived.
import type { Resolver } from "../dns/resolver.ts";
import { DAY_MS } from "../message/dates.ts";
import { KeyValueStore, type StoreOperations, underLease } from "../store/key-value-store.ts";
import { withSharedKeys } from "../store/shared-keys.ts";
import type { Foundation } from "../store/store.ts";
import {
  type DkimRecord,
  FIRST_GENERATION,
  hasAdminKeys,
  ownDkimRecords,
  removeDkimKeys,
  usableGeneration,
} from "./dkim-keys.ts";
import { tagValue } from "./results.ts";

/** For the domain's other name servers to catch up, and caches to forget that there was nothing. */
const SETTLE_MS = 3_600_000;
const RETIRED_MS = 14 * DAY_MS;
const LEASE_MS = 10 * 60_000;

interface Rotation {
  /** The generation of keys that signs, and since when. */
  readonly signing: number;
  readonly since: number;
  /** `seenAt` is when the DNS began to show it. */
  readonly next?: { readonly generation: number; readonly seenAt?: number };
  readonly retired: readonly number[];
}

type Dependencies = Foundation & { readonly resolver: Resolver };

/** By domain. One that has never been rotated has no entry. */
function rotations(store: StoreOperations): KeyValueStore<Rotation> {
  return new KeyValueStore(store, "dkim-rotation");
}

export async function signingGeneration(store: StoreOperations, domain: string): Promise<number> {
  return (await rotations(store).get(domain))?.signing ?? FIRST_GENERATION;
}

/** Begins anew if there is no state, or if its keys are gone. */
async function currentState(
  { config, now }: Pick<Dependencies, "config" | "now">,
  domain: string,
  stored: Rotation | undefined,
): Promise<Rotation> {
  const signing = await usableGeneration(config(), domain, stored?.signing ?? FIRST_GENERATION);
  return signing === stored?.signing ? stored : { signing, since: now(), retired: [] };
}

/** Gives the records to publish, or undefined if another process is busy with the domain. */
export function beginRotation(
  { config, store, now }: Pick<Dependencies, "config" | "store" | "now">,
  domain: string,
): Promise<DkimRecord[] | undefined> {
  return underLease(store, `dkim ${domain}`, LEASE_MS, async () => {
    const state = await currentState({ config, now }, domain, await rotations(store).get(domain));
    const next = state.next ?? { generation: state.signing + 1 };
    await ownDkimRecords(config(), domain, state.signing);
    const records = await ownDkimRecords(config(), domain, next.generation);
    await rotations(store).set(domain, { ...state, next });
    return records;
  });
}

async function isPublished(resolver: Resolver, { name, value }: DkimRecord): Promise<boolean> {
  const found = await resolver.resolve(name, "TXT").catch(() => undefined);
  // RFC 6376 §3.6.2.2: with two records under one name, what a verifier does is undefined.
  const [only, ...others] = found?.records ?? [];
  return others.length === 0 && tagValue(only?.join("") ?? "", "p") === tagValue(value, "p");
}

async function nextState(
  { config, resolver, now }: Dependencies,
  domain: string,
  state: Rotation,
): Promise<Rotation> {
  const { next, signing, since, retired } = state;
  if (retired.length > 0 && now() - since >= RETIRED_MS) return { ...state, retired: [] };
  if (!next) {
    const isOld = now() - since >= (config().dkim.rotate_after ?? Number.POSITIVE_INFINITY);
    return isOld ? { ...state, next: { generation: signing + 1 } } : state;
  }
  const { generation, seenAt = now() } = next;
  const records = await ownDkimRecords(config(), domain, generation);
  const shown = await Promise.all(records.map((record) => isPublished(resolver, record)));
  if (shown.includes(false)) return { ...state, next: { generation } };
  if (now() - seenAt < SETTLE_MS) return { ...state, next: { generation, seenAt } };
  return { signing: generation, since: now(), retired: [...retired, signing] };
}

async function advance(dependencies: Dependencies, domain: string): Promise<void> {
  const { config, store, log } = dependencies;
  const stored = await rotations(store).get(domain);
  if (!stored && config().dkim.rotate_after === undefined) return;
  const before = await currentState(dependencies, domain, stored);
  const after = await nextState(dependencies, domain, before);
  if (Bun.deepEquals(after, stored)) return;

  await underLease(store, `dkim ${domain}`, LEASE_MS, async () => {
    if (!Bun.deepEquals(stored, await rotations(store).get(domain))) return;
    if (after.next && !before.next) {
      const records = await ownDkimRecords(config(), domain, after.next.generation);
      log.warn({ records: records.map(({ name }) => name) }, "publish the new DKIM keys");
    }
    for (const generation of after.retired.length === 0 ? before.retired : []) {
      const records = await removeDkimKeys(config(), domain, generation);
      log.info({ records }, "the old DKIM keys can be taken out of the DNS");
    }
    await rotations(store).set(domain, after);
    if (after.signing !== before.signing) log.info({ domain }, "signing with the new DKIM keys");
  });
}

/** Takes each domain one step on, if it is time. */
export async function advanceRotations(dependencies: Dependencies): Promise<void> {
  const config = dependencies.config();
  await withSharedKeys(config.data_dir, dependencies.store, async () => {
    for (const domain of config.domains) {
      if (!hasAdminKeys(config, domain)) await advance(dependencies, domain);
    }
  });
}
