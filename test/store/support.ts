// A store with no server around it, and the mail operations that its tests need.
import { ALL_UIDS } from "../../src/store/mail/message-reads.ts";
import { Store } from "../../src/store/store.ts";
import { newStoreUrl } from "../support/engine.ts";
import { scratchFolder } from "../support/folder.ts";

export async function openStore() {
  const folder = scratchFolder();
  const url = newStoreUrl();
  const store = await Store.open(folder.path, Date.now, url);
  return {
    store,
    folder,
    url,
    async [Symbol.asyncDispose]() {
      await store.close();
      folder[Symbol.dispose]();
    },
  };
}

export async function smallBody(store: Store, text: string) {
  await using writer = store.bodies.createWriter();
  await writer.write(Buffer.from(text));
  return await writer.finish();
}

/** `references` are the local parts of ids. */
export function mail(id: string, subject: string, ...references: string[]) {
  const ids = references.map((each) => `<${each}@example.net>`).join(" ");
  const fields = [`Message-ID: <${id}@example.net>`, `Subject: ${subject}`];
  return `${[...fields, ...(ids ? [`References: ${ids}`] : [])].join("\r\n")}\r\n\r\nHi\r\n`;
}

export async function deliver(store: Store, text: string, ...accounts: string[]) {
  const filings = accounts.map((account) => ({ account, trace: "" }));
  const body = await smallBody(store, text);
  await store.write("enqueue", { message: { id: "x", trace: "" }, body, recipients: [], filings });
}

export async function mailboxIdOf(store: Store, account: string, name = "INBOX") {
  const accountId = await store.write("ensureAccount", account);
  return (await store.read("findMailbox", { accountId, name })).id;
}

export async function listCopies(store: Store, mailboxId: number) {
  const { rows } = await store.read("readMessages", {
    mailboxId,
    ranges: [ALL_UIDS],
    detail: "identity",
    keys: ["threadId"],
    expungedAfter: Number.MAX_SAFE_INTEGER,
  });
  return rows.map(([uid, , flags, keywords, , , , emailId, threadId]) => {
    return { mailboxId, uid, flags, keywords, emailId, threadId };
  });
}
