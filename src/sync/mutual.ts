// Two servers that both synced with each other would each copy the other's copies. So the first to
// claim a user does the work, and the other stands by.
import type { Store } from "../store/store.ts";
import { claimKey, ownSyncId, SYNC_CLAIMS_FIELD, SYNC_ID_FIELD } from "../store/sync/claims.ts";
import { isRefusal } from "./job.ts";
import type { ImapClient } from "./remote/client.ts";
import type { Access } from "./remote/dial.ts";
import { fieldsOf, textOf, type Value } from "./remote/values.ts";
import { SyncError } from "./side.ts";

async function ask(client: ImapClient, ownId: string): Promise<{ id?: string; claimsUs: boolean }> {
  let fields = new Map<string, Value>();
  const data = (kind: string, [list]: Value[]): void => {
    if (kind === "ID") fields = fieldsOf(list);
  };
  await client
    .run([`ID ("name" "Pillarbox" "${SYNC_ID_FIELD}" "${ownId}")`], { data })
    .catch((error: unknown) => {
      if (!isRefusal(error)) throw error;
    });
  const field = (name: string): string => textOf(fields.get(name.toUpperCase()));
  return {
    id: /^[\da-f]{1,64}$/.exec(field(SYNC_ID_FIELD))?.[0],
    claimsUs: field(SYNC_CLAIMS_FIELD).split(" ").includes(ownId),
  };
}

/** Throws unless this server is the one to do the work. */
export async function claimPeer(
  client: ImapClient,
  { config, peer, login }: Access,
  store: Store,
  account: string,
): Promise<void> {
  if (!client.has("ID")) return;
  const ownId = await ownSyncId(store, config);
  let answer = await ask(client, ownId);
  if (answer.id === undefined) return;
  if (answer.id === ownId) {
    const isOtherUser = login.user.includes("@") && login.user.toLowerCase() !== account;
    if (isOtherUser) return;
    throw new SyncError("that is this server itself, or a copy of it with the same hostname");
  }

  const key = claimKey(account, peer.url);
  let claimed = await store.read("readKept", key);
  if (!answer.claimsUs && claimed !== answer.id) {
    claimed = answer.id;
    await store.write("keep", { ...key, value: claimed });
    // Of two that claim at the same moment, at least one now sees the other's claim.
    answer = await ask(client, ownId);
  }
  if (!answer.claimsUs) return;
  if (claimed !== undefined) await store.write("forgetKept", key);
  throw new SyncError(`the other server already syncs ${account} with this one`, "mutual");
}
