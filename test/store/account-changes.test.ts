import { expect, test } from "bun:test";
import { keepHouse } from "../../src/server/housekeeping.ts";
import { StoreRefusal } from "../../src/store/errors.ts";
import { MAX_STATES_BEHIND } from "../../src/store/mail/changes.ts";
import { FLAG } from "../../src/store/mail/flags.ts";
import { ALL_UIDS } from "../../src/store/mail/message-reads.ts";
import { purgeExpunged } from "../../src/store/reclaim-space.ts";
import type { Store } from "../../src/store/store.ts";
import { openInbox } from "../support/imap.ts";
import { seededRandom } from "../support/random.ts";
import { startTestServer } from "../support/server.ts";
import { deliver, listCopies, mail, mailboxIdOf, openStore, smallBody } from "./support.ts";

const ALICE = "alice@example.org";
const BOB = "bob@example.org";
const TYPES = ["mailbox", "email", "thread"] as const;
const FOR_EVER = Number.MAX_SAFE_INTEGER;

/** For each type, what a client could see of each id. It is read without the log. */
async function readAccount(store: Store, accountId: number, only?: number[]) {
  const seen = { mailbox: new Map(), email: new Map(), thread: new Map() };
  const subscribed = await store.read("listSubscriptions", accountId);
  for (const { id, name } of await store.read("listMailboxes", accountId)) {
    if (only && !only.includes(id)) continue;
    const copies = (await listCopies(store, id)).filter(({ flags }) => !(flags & FLAG.deleted));
    const grants = await store.read("listGrants", id);
    const unseen = copies.filter(({ flags }) => !(flags & FLAG.seen)).length;
    seen.mailbox.set(id, [name, subscribed.includes(name), grants, copies.length, unseen]);
    for (const { emailId, threadId, flags, keywords } of copies) {
      seen.email.set(emailId, [...(seen.email.get(emailId) ?? []), [id, flags, keywords]].sort());
      const thread = Number(threadId.split("-")[1]);
      seen.thread.set(thread, [...new Set([...(seen.thread.get(thread) ?? []), emailId])].sort());
    }
  }
  return { ...seen, state: await store.read("readAccountState", accountId) };
}

function randomWork(store: Store, seed: number) {
  const { below, pick } = seededRandom(seed);
  const text = () =>
    mail(`m${below(30)}`, pick(["a", "Re: a"]), ...(below(2) ? [`m${below(30)}`] : []));
  const flags = () => pick([0, FLAG.seen, FLAG.deleted, FLAG.seen | FLAG.deleted]);
  return async (accountIds: number[]) => {
    const accountId = pick(accountIds);
    const choose = async (id: number) => pick(await store.read("listMailboxes", id));
    const { id: mailboxId, name } = await choose(accountId);
    const targetId = (await choose(pick([accountId, ...accountIds]))).id;
    const uids = (await listCopies(store, mailboxId)).map(({ uid }) => uid);
    const first = pick(uids) ?? 1;
    const some = { mailboxId, ranges: [[first, first + below(4)]] };
    const setFlags = () => {
      const mode = pick(["add", "remove", "replace"]);
      const change = { mode, flags: flags(), keywords: pick(["", "k"]) };
      return store.write("storeFlags", { ...some, change });
    };
    const append = async () => {
      const upload = async () => ({
        body: await smallBody(store, text()),
        flags: flags(),
        keywords: "",
      });
      return store.write("appendMessages", {
        mailboxId,
        uploads: [await upload(), await upload()],
      });
    };
    const importOne = async () => {
      const source = await store.write("openImport", { account: ALICE, origin: "o", name: "Sent" });
      const body = await smallBody(store, text());
      const arrival = { body, key: `k${below(9)}`, flags: flags(), keywords: "", receivedAt: 0 };
      await store.write("importMessages", { sourceId: source.id, arrivals: [arrival] });
    };
    const rights = { mailboxId, grantee: "carol@example.org", mode: "replace" };
    await pick([
      ...[append, append, append, setFlags, setFlags, setFlags, importOne],
      () => deliver(store, text(), ALICE, BOB),
      () => store.write("copyMessages", { ...some, targetId, droppedFlags: flags() }),
      () => store.write("moveMessages", { ...some, targetId }),
      () => store.write("removeMessages", some),
      () => store.write("expungeDeleted", { mailboxId, ranges: [ALL_UIDS] }),
      () => store.write("undeleteMessages", { accountId, since: 0, after: 0, folder: name }),
      () => store.write("createMailbox", { accountId, name: `f${below(3)}` }),
      () => store.write("renameMailbox", { accountId, name, newName: `f${below(3)}` }),
      () => store.write("deleteMailbox", { accountId, name }),
      () => store.write("setSubscribed", { accountId, name, subscribed: below(2) === 0 }),
      () => store.write("changeRights", { ...rights, rights: pick(["", "lr"]) }),
    ])().catch((error) => {
      if (!(error instanceof StoreRefusal)) throw error;
    });
  };
}

/** Follows the changes from `then` as a client does, and checks that they lead to `now`. */
async function follow(store: Store, query, then, now) {
  const [before, after] = [then[query.type], now[query.type]];
  const known = new Set(before.keys());
  const named = new Set();
  for (let since = then.state, hasMore = true; hasMore; ) {
    const page = await store.read("readAccountChanges", { ...query, since });
    const { created, updated, destroyed } = page;
    const all = [...created, ...updated, ...destroyed];
    expect(all.length).toBeLessThanOrEqual(query.limit);
    expect(created.filter((id) => known.has(id))).toEqual([]);
    expect([...updated, ...destroyed].filter((id) => !known.has(id))).toEqual([]);
    for (const id of all) named.add(id);
    for (const id of created) known.add(id);
    for (const id of destroyed) known.delete(id);
    ({ hasMore } = page);
    if (hasMore) expect(page.state).toBeGreaterThan(since);
    else expect(page.state).toBe(now.state);
    since = page.state;
  }
  expect([...known].sort()).toEqual([...after.keys()].sort());
  const differing = [...after.keys()].filter(
    (id) => !Bun.deepEquals(before.get(id), after.get(id)),
  );
  expect(differing.filter((id) => !named.has(id))).toEqual([]);
}

test.each([1, 2])(
  "a client that follows only the changes misses nothing (seed %d)",
  async (seed) => {
    await using opened = await openStore();
    const { store } = opened;
    const { pick } = seededRandom(seed);
    const ids = [
      await store.write("ensureAccount", ALICE),
      await store.write("ensureAccount", BOB),
    ];
    const accountId = ids[0];
    const work = randomWork(store, seed);
    const history = [await readAccount(store, accountId)];
    const threads = new Map();
    for (let step = 1; step <= 150; step++) {
      await work(ids);
      const now = await readAccount(store, accountId);
      for (const type of TYPES) {
        await follow(store, { accountId, type, limit: 1000 }, history.at(-1), now);
        if (step % 25 > 0) continue;
        await follow(store, { accountId, type, limit: pick([1, 3, 1000]) }, pick(history), now);
      }
      history.push(now);
      for (const [thread, emailIds] of now.thread) {
        for (const id of emailIds) expect(threads.get(id) ?? thread).toBe(thread);
        for (const id of emailIds) threads.set(id, thread);
      }
    }
    expect(new Set(threads.values()).size).toBeLessThan(threads.size);
    await purgeExpunged(store, FOR_EVER);
    const all = { accountId, type: "email", limit: 7 };
    await follow(store, all, history[0], await readAccount(store, accountId));
    expect(await store.read("findBrokenRules", undefined)).toEqual([]);
  },
  60_000,
);

async function openWithMail(count: number) {
  const opened = await openStore();
  const { store } = opened;
  const accountId = await store.write("ensureAccount", ALICE);
  for (let at = 0; at < count; at++) await deliver(store, mail(`m${at}`, "a"), ALICE);
  const since = await store.read("readAccountState", accountId);
  const changes = (type: string, more = {}) =>
    store.read("readAccountChanges", { accountId, type, since, limit: 100, ...more });
  return { ...opened, accountId, mailboxId: await mailboxIdOf(store, ALICE), since, changes };
}

test("only what changed is named, and what came and went is not", async () => {
  await using opened = await openWithMail(3);
  const { store, accountId, mailboxId, changes } = opened;
  const change = { mode: "add", flags: FLAG.seen, keywords: "" };
  await store.write("storeFlags", { mailboxId, ranges: [[2, 2]], change });
  await deliver(store, mail("draft", "b"), ALICE, BOB);
  await store.write("removeMessages", { mailboxId, ranges: [[4, 4]] });
  const trash = await store.write("deleteMailbox", { accountId, name: "Trash" });
  const none = { created: [], updated: [], destroyed: [] };
  expect(await changes("email")).toMatchObject({ ...none, updated: [2] });
  expect(await changes("thread")).toMatchObject(none);
  expect(await changes("mailbox")).toMatchObject({ updated: [mailboxId], destroyed: [trash] });
});

test("a state is too old once what it needs was purged, and one from the future is too", async () => {
  await using opened = await openWithMail(1);
  const { store, mailboxId, since, changes } = opened;
  expect(await changes("email", { since: since + 1 })).toBeUndefined();
  await store.write("removeMessages", { mailboxId, ranges: [ALL_UIDS] });
  expect((await changes("thread")).destroyed).toEqual([1]);
  await purgeExpunged(store, FOR_EVER);
  expect(await changes("thread")).toBeUndefined();
  expect((await changes("email")).destroyed).toEqual([1]);
  await store.write("expireChanges", FOR_EVER);
  expect(await changes("email")).toBeUndefined();
  await deliver(store, mail("later", "a"), ALICE);
  expect(await changes("email")).toBeUndefined();
  expect((await changes("email", { since: since + 1 })).created).toEqual([2]);
});

test("housekeeping keeps the log for 30 days", async () => {
  await using server = await startTestServer();
  using _client = await openInbox(server, mail("a", "a"));
  const accountId = await server.store.read("findAccountId", ALICE);
  const query = { accountId, type: "email", since: 0, limit: 9 };
  const changesAfter = async (days: number) => {
    server.advanceClock(days * 86_400_000);
    await keepHouse(server.running.parts);
    return server.store.read("readAccountChanges", query);
  };
  expect((await changesAfter(29)).created).toEqual([1]);
  expect(await changesAfter(2)).toBeUndefined();
});

test("a state that is far behind is too old, and its part of the log goes", async () => {
  await using opened = await openWithMail(1);
  const { store, accountId, mailboxId, changes } = opened;
  const all = { mailboxId, ranges: [ALL_UIDS], targetId: mailboxId };
  for (let count = 1; count <= MAX_STATES_BEHIND; count *= 2) {
    if (count === 1024) expect((await changes("email")).updated).toEqual([1]);
    await store.write("copyMessages", all);
  }
  expect(await changes("email")).toBeUndefined();
  const since = await store.read("readAccountState", accountId);
  await store.write("removeMessages", all);
  expect(await changes("email", { since })).toBeUndefined();
}, 60_000);

test("an import that takes a folder's place makes every state too old", async () => {
  await using opened = await openWithMail(0);
  const { store, changes } = opened;
  const uids = { uidValidity: 7, uidNext: 9 };
  const { id } = await store.write("openImport", {
    account: ALICE,
    origin: "o",
    name: "Sent",
    uids,
  });
  const body = await smallBody(store, mail("a", "a"));
  const arrivals = [{ body, key: "k", uid: 3, flags: 0, keywords: "", receivedAt: 0 }];
  await store.write("importMessages", { sourceId: id, uidValidity: 7, arrivals });
  expect((await changes("email")).created).toEqual([]);
  await store.write("revealImport", id);
  expect(await changes("email")).toBeUndefined();
  expect(await store.read("findBrokenRules", undefined)).toEqual([]);
});

test("someone else hears only of the folders that they may read", async () => {
  await using opened = await openWithMail(2);
  const { store, accountId, mailboxId, changes } = opened;
  const targetId = await mailboxIdOf(store, ALICE, "Archive");
  const mailboxIds = [targetId];
  const then = await readAccount(store, accountId, mailboxIds);
  await store.write("moveMessages", { mailboxId, ranges: [[1, 1]], targetId });
  await deliver(store, mail("private", "a", "m0"), ALICE);
  const now = await readAccount(store, accountId, mailboxIds);
  for (const type of TYPES)
    await follow(store, { accountId, type, limit: 1, mailboxIds }, then, now);
  expect(await changes("email", { mailboxIds })).toMatchObject({ created: [1], updated: [] });
  await store.write("changeRights", { mailboxId, grantee: BOB, mode: "add", rights: "lr" });
  expect(await changes("email", { mailboxIds })).toBeUndefined();
});
