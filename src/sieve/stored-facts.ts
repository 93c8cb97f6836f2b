// What scripts can ask of the store about one user.
import type { Store } from "../store/store.ts";
import type { Folder, Host } from "./host.ts";

async function readFolders(store: Store, account: string): Promise<readonly Folder[]> {
  const accountId = await store.read("findAccountId", account);
  // The account is made, with these folders, by its first delivery.
  if (accountId === undefined) {
    return [{ name: "INBOX" }, ...(await store.read("listDefaultFolders", undefined))];
  }
  const mailboxes = await store.read("listMailboxes", accountId);
  return mailboxes.map(({ id, name, specialUse }) => ({ name, specialUse, objectId: `M${id}` }));
}

/** For one message. The folders are read once, and only if they are asked for. */
export function storedFacts(
  store: Store,
  account: string,
  now: number,
): Pick<Host, "folders" | "remembers"> {
  let folders: Promise<readonly Folder[]> | undefined;
  return {
    folders(): Promise<readonly Folder[]> {
      folders ??= readFolders(store, account);
      return folders;
    },
    remembers: (key) => store.read("isRemembered", { account, key, now }),
  };
}
