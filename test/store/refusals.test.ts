// The limits and rules that the store itself holds mail to, whichever face asks.
import { afterAll, beforeAll, expect, test } from "bun:test";
import { ALL_UIDS } from "../../src/store/mail/message-reads.ts";
import type { Store } from "../../src/store/store.ts";
import { deliver, mail, mailboxIdOf, openStore, smallBody } from "./support.ts";

let opened: Awaited<ReturnType<typeof openStore>>;
beforeAll(async () => {
  opened = await openStore();
});
afterAll(() => opened[Symbol.asyncDispose]());

/** A new account with one message in INBOX, and ways to change it. */
async function openAccount(store: Store) {
  const account = `${crypto.randomUUID()}@example.org`;
  await deliver(store, mail("1", "x"), account);
  const accountId = await store.read("findAccountId", account);
  const mailboxId = await mailboxIdOf(store, account);
  const ids = { accountId, mailboxId, userId: accountId, ownerId: accountId };
  const write = (operation, input) =>
    store.write(operation, { ...ids, account, targetId: mailboxId, ranges: [ALL_UIDS], ...input });
  const body = await smallBody(store, mail("2", "x"));
  const upload = { body, flags: 0, keywords: "" };
  return {
    write,
    upload,
    create: (name: string) => write("createMailbox", { name }),
    rename: (name: string, newName: string) => write("renameMailbox", { name, newName }),
    append: (more: object) => write("appendMessages", { uploads: [{ ...upload, ...more }] }),
  };
}

type Account = Awaited<ReturnType<typeof openAccount>>;

const words = (count: number, prefix = "") =>
  Array.from({ length: count }, (_, at) => `${prefix}${at}`);
const quota = { bytes: 0, messages: 1 };

async function importBeyondUidNext({ write, upload }: Account) {
  const uids = { uidValidity: 7, uidNext: 9 };
  const { id } = await write("openImport", { origin: "o", name: "Old", uids });
  const arrivals = [{ ...upload, key: "k", uid: 9, receivedAt: 0 }];
  await write("importMessages", { sourceId: id, uidValidity: 7, arrivals });
}

async function addKeywords({ append }: Account) {
  for (const prefix of "abcd") await append({ keywords: words(251, prefix).join(" ") });
}

function grantToMany({ write }: Account) {
  const grant = (grantee: string) => write("changeRights", { grantee, mode: "add", rights: "l" });
  return Promise.all(words(101, "a@").map(grant));
}

const REFUSALS: [string, (account: Account) => Promise<unknown>][] = [
  ["A UIDL has 1 to 70", ({ append }) => append({ uidl: "two words" })],
  ["A keyword may have 128", ({ append }) => append({ keywords: "k".repeat(129) })],
  ["may take 2048 bytes", ({ append }) => append({ keywords: words(600).join(" ") })],
  ["may have 1000 keywords", addKeywords],
  ["Not enough room", ({ write, upload }) => write("appendMessages", { uploads: [upload], quota })],
  ["room in the quota", ({ write }) => write("copyMessages", { quota })],
  ["no longer exist", ({ write }) => write("copyMessages", { expectedCount: 2 })],
  ["run out of UIDs", ({ write }) => write("reserveUids", { uidNext: 2 ** 32 })],
  ["UIDs have changed", importBeyondUidNext],
  ["512 characters", ({ create }) => create("x".repeat(513))],
  ["32 levels", ({ create }) => create(words(33).join("/"))],
  ["No level of a mailbox name", ({ create }) => create("a/../b")],
  ["no control characters", ({ create }) => create("a\nb")],
  ["another user's mailbox", ({ create }) => create("Shared/bob@example.org/a")],
  ["already exists", ({ create }) => create("Sent")],
  [
    "has that use",
    ({ write }) => write("createSpecialMailbox", { name: "a", specialUse: "\\Sent" }),
  ],
  ["INBOX cannot be deleted", ({ write }) => write("deleteMailbox", { name: "INBOX" })],
  ["INBOX keeps its name", ({ rename }) => rename("INBOX", "a")],
  ["The new name is taken", ({ rename }) => rename("Sent", "Trash")],
  ["below itself", ({ rename }) => rename("Sent", "Sent/a")],
  ["shared with 100 names", grantToMany],
  [
    "4194304 bytes together",
    ({ write }) =>
      write("setMetadata", {
        entries: [{ name: "/private/a", value: new Uint8Array(2 ** 22 + 1) }],
      }),
  ],
];

test.each(REFUSALS)("refused: %s", async (text, work) => {
  await expect(work(await openAccount(opened.store))).rejects.toThrow(text);
});
