// How two servers that are each told to sync with the other find that out. Each has an id, and
// claims the ids of those that it syncs a user with. IMAP's ID command shows both.
import type { Config } from "../../config/schema.ts";
import { type ImapUrl, userOfPeer } from "../../config/sections/sync.ts";
import { formatHostAndPort } from "../../message/ip.ts";
import type { ValueKey } from "../key-values.ts";
import type { Store } from "../store.ts";

export const SYNC_ID_FIELD = "x-sync-id";
export const SYNC_CLAIMS_FIELD = "x-sync-claims";

const SEED = { kind: "sync", key: "seed" };

/** The same on every node of a cluster, and another on a server that began as a copy of this. */
export async function ownSyncId(store: Store, config: Config): Promise<string> {
  const seed =
    (await store.read("readValue", SEED)) ??
    (await store.write("swapValue", { ...SEED, value: crypto.randomUUID(), expected: undefined }));
  const place = store.isShared ? "" : `${config.hostname} ${config.data_dir}`;
  return Bun.CryptoHasher.hash("sha256", `${seed} ${place}`, "hex").slice(0, 24);
}

export function claimKey(account: string, url: ImapUrl): ValueKey {
  return { kind: "sync-claim", key: formatHostAndPort(url), owner: account };
}

/** The fields for ID. A claim counts only while the config still asks for that sync. */
export async function describeSync(store: Store, config: Config, account: string): Promise<string> {
  const peers = config.sync.filter((peer) => peer.master_user ?? userOfPeer(peer, account));
  const claims = await Promise.all(
    peers.map(({ url }) => store.read("readValue", claimKey(account, url))),
  );
  const id = await ownSyncId(store, config);
  return `"${SYNC_ID_FIELD}" "${id}" "${SYNC_CLAIMS_FIELD}" "${claims.join(" ")}"`;
}
