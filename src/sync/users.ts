import type { DirectoryChain } from "../accounts/directories/chain.ts";
import type { SyncPeer } from "../config/sections/sync.ts";
import { parseAddressKey } from "../message/address.ts";
import type { Store } from "../store/store.ts";

/** Those that the peer names. With a master login, also all that are listed or have mail here. */
export async function listSyncedUsers(
  peer: SyncPeer,
  directories: DirectoryChain,
  store: Store,
): Promise<string[]> {
  const names = new Set(Object.keys(peer.users).map((name) => parseAddressKey(name) ?? name));
  if (peer.master_user === undefined) return [...names];
  for (const name of await directories.list()) names.add(name);
  for (const { name } of await store.read("listUsage", 0)) {
    if (!names.has(name) && (await directories.find(name))?.name === name) names.add(name);
  }
  return [...names];
}
