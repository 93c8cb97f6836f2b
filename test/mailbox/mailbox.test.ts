// The mailbox layer by itself, as a face that checks nothing would use it.
import { expect, spyOn, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { existsSync } from "node:fs";
import { openMailboxes } from "../../src/export/exporter.ts";
import { ALL_RIGHTS } from "../../src/mailbox/access.ts";
import { type MailAccount, openAccountAsAdmin } from "../../src/mailbox/account.ts";
import { Append, appendMessage } from "../../src/mailbox/append.ts";
import { appendPending, PendingBodies } from "../../src/mailbox/imports.ts";
import type { OpenMailbox } from "../../src/mailbox/mailbox.ts";
import { FLAG } from "../../src/mailbox/message.ts";
import { withUids } from "../../src/mailbox/message-list.ts";
import { makePreview } from "../../src/mailbox/preview.ts";
import { type Criterion, searchMessages } from "../../src/mailbox/search/search.ts";
import {
  changeAcl,
  readAcl,
  readMetadataEntries,
  writeMetadataEntries,
} from "../../src/mailbox/sharing.ts";
import { sortMessages } from "../../src/mailbox/sort.ts";
import { threadMessages } from "../../src/mailbox/threads.ts";
import { AccountWatcher, WakeQueue } from "../../src/mailbox/watch.ts";
import { LocalReplica } from "../../src/sync/local.ts";
import { queryStore } from "../support/engine.ts";
import { add, openAccounts, outcome, TEAM } from "../support/mail-account.ts";

const NOTE = "Subject: note\r\n\r\nHello\r\n";
const FIRST = withUids([1]);
const NONE = withUids([]);
const SEEN = { mode: "add", flags: FLAG.seen, keywords: "" } as const;

async function flagsIn(account: MailAccount, path: string) {
  const mailbox = await account.openMailbox(path);
  const batches = await Array.fromAsync(mailbox.read(await mailbox.list(), "flags"));
  return batches.flat().map(({ uid, flags, keywords }) => [uid, flags, keywords]);
}

/** Doubles what a mailbox holds, again and again. */
async function multiply(account: MailAccount, path: string, doublings: number) {
  for (let done = 0; done < doublings; done++) {
    const mailbox = await account.openMailbox(path);
    await mailbox.copy(await mailbox.list(), mailbox);
  }
  return account.openMailbox(path);
}

test("a message is added, read, flagged, copied, moved and removed, and each is a change", async () => {
  await using people = await openAccounts();
  const { alice, team } = people;
  const archive = await alice.openMailbox("Archive");
  expect(await add(team, "Subject: one\n\nHello\n", { keywords: "Work", receivedAt: 5000 })).toBe(
    1,
  );
  await add(team, NOTE);
  const message = await team.get(1);
  const bytes = Buffer.concat(await Array.fromAsync(message.stream(message.whole)));
  expect([`${bytes}`, message.receivedAt]).toEqual(["Subject: one\r\n\r\nHello\r\n", 5000]);
  expect(await makePreview(message)).toBe("Hello");

  const opened = await alice.openMailboxById(team.id);
  const before = await opened.list();
  await team.setFlags(FIRST, SEEN);
  await team.copy(FIRST, archive);
  await team.move(withUids([2, 99]), archive);
  expect(await flagsIn(alice, "Archive")).toEqual([
    [1, FLAG.seen, "Work"],
    [2, 0, ""],
  ]);
  const { changed, expunged } = await team.changesSince(opened.state.highestModseq);
  expect([[...changed], [...expunged]]).toEqual([[1], [2]]);
  expect(await outcome(team.copy(withUids([1, 2]), archive, { needsAll: true }))).toBe("expunged");

  await team.expunge(FIRST);
  expect((await team.count()).messages).toBe(1);
  await team.remove(FIRST);
  expect([(await team.count()).messages, await team.get(1)]).toEqual([0, undefined]);
  expect((await Array.fromAsync(team.read(before, "content"))).flat()).toHaveLength(2);
  await alice.deleteMailbox("Team");
  expect(await team.changesSince(1)).toBeUndefined();
  expect(await outcome(add(team, NOTE))).toBe("nonexistent");
});

test("a search is a tree of plain data, and its result can be sorted and threaded", async () => {
  await using people = await openAccounts();
  const { alice, team } = people;
  await add(team, "From: Zoë <z@x.net>\nSubject: Lunch\nMessage-ID: <1@x>\n\nSoup?", {
    receivedAt: 1000,
  });
  await add(team, "From: a@x.net\nSubject: Re: Lunch\nReferences: <1@x>\n\nYes", {
    flags: FLAG.seen,
  });
  await add(team, "From: m@x.net\nSubject: Bill\nX-Due: May\n\nFor soup", { keywords: "Money" });
  const all = await (await alice.openMailbox("Team")).list();
  const soup: Criterion = { kind: "contains", property: "body", text: "SOUP" };
  const cases: [Criterion, number[]][] = [
    [{ kind: "and", of: [] }, [1, 2, 3]],
    [{ kind: "or", of: [] }, []],
    [soup, [1, 3]],
    [{ kind: "and", of: [soup, { kind: "not", of: { kind: "keyword", keyword: "money" } }] }, [1]],
    [
      {
        kind: "or",
        of: [
          { kind: "flag", flag: FLAG.seen },
          { kind: "uid", uids: [[3, 9]] },
        ],
      },
      [2, 3],
    ],
    [{ kind: "contains", property: "from", text: "zoë" }, [1]],
    [{ kind: "header", name: "X-DUE", text: "" }, [3]],
    [{ kind: "between", property: "receivedAt", from: 1000, below: 1001 }, [1]],
    [{ kind: "between", property: "receivedAt", below: 1000 }, []],
  ];
  for (const [criterion, numbers] of cases) {
    const text = JSON.stringify(criterion);
    expect(await searchMessages(team, all, JSON.parse(text)), text).toEqual(numbers);
  }
  expect(await sortMessages(team, all, [{ property: "subject" }, { property: "from" }])).toEqual([
    3, 2, 1,
  ]);
  expect(await threadMessages(team, all, "references")).toMatchObject([
    { number: 1, children: [{ number: 2 }] },
    { number: 3 },
  ]);
});

type Use = (shared: OpenMailbox, own: OpenMailbox, account: MailAccount) => Promise<unknown>;

const ENTRY = { name: "/shared/comment", value: new Uint8Array(1) };
const USES: [rights: string, name: string, use: Use][] = [
  ["r", "list", (shared) => shared.list()],
  ["r", "listForPop", (shared) => Array.fromAsync(shared.listForPop())],
  ["r", "count", (shared) => shared.count()],
  ["r", "findFirstUnseenUid", (shared) => shared.findFirstUnseenUid()],
  ["r", "advanceRecent", (shared) => shared.advanceRecent(1)],
  ["r", "get", (shared) => shared.get(1)],
  ["r", "read", (shared) => Array.fromAsync(shared.read(FIRST, "flags"))],
  ["r", "summarizeFlags", (shared) => Array.fromAsync(shared.summarizeFlags(FIRST))],
  ["r", "search", (shared) => searchMessages(shared, NONE, { kind: "and", of: [] })],
  ["r", "sort", (shared) => sortMessages(shared, FIRST, [{ property: "date" }])],
  ["r", "thread", (shared) => threadMessages(shared, FIRST, "refs")],
  ["r", "copy from", (shared, own) => shared.copy(FIRST, own)],
  ["rs", "setFlags", (shared) => shared.setFlags(FIRST, SEEN)],
  ["i", "append", (shared) => add(shared, NOTE)],
  ["i", "copy to", (shared, own) => own.copy(FIRST, shared)],
  ["i", "move to", (shared, own) => own.move(FIRST, shared)],
  ["rte", "move from", (shared, own) => shared.move(FIRST, own)],
  ["te", "remove", (shared) => shared.remove(FIRST)],
  ["e", "expunge", (shared) => shared.expunge(FIRST)],
  ["ste", "removeAndMarkSeen", (shared) => shared.removeAndMarkSeen(FIRST, NONE)],
  ["a", "readAcl", (shared) => readAcl(shared)],
  [
    "a",
    "changeAcl",
    (shared) => changeAcl(shared, { identifier: "x@y.net", mode: "add", rights: "l" }),
  ],
  ["l", "read metadata", (shared, _, account) => readMetadataEntries(account, shared)],
  ["lw", "write metadata", (shared, _, account) => writeMetadataEntries(account, shared, [ENTRY])],
  ["k", "create", (_, __, account) => account.createMailbox(`${TEAM}/New`)],
  ["x", "delete", (_, __, account) => account.deleteMailbox(TEAM)],
];

test("each use of someone else's mailbox takes its rights, as they are at that moment", async () => {
  await using people = await openAccounts();
  const { bob, team, grant } = people;
  const inbox = await bob.openMailbox("INBOX");
  for (const mailbox of [team, inbox]) await add(mailbox, NOTE);
  for (const [rights, name, use] of USES) {
    for (const right of rights) {
      await grant(ALL_RIGHTS);
      const shared = await bob.openMailbox(TEAM);
      await grant(ALL_RIGHTS.replace(right, ""));
      expect(await outcome(use(shared, inbox, bob)), `${name} without ${right}`).toBe("forbidden");
    }
    await grant(`lp${rights}`);
    expect(await outcome(use(await bob.openMailbox(TEAM), inbox, bob)), name).toBe("done");
  }
});

test("no path, id or change tells of a mailbox that is not shared", async () => {
  await using people = await openAccounts();
  const { bob, team, grant } = people;
  await grant("lr");
  const shared = await bob.openMailboxById(team.id);
  expect([shared.path, shared.owner]).toEqual([TEAM, "alice@example.org"]);
  for (const rights of ["sw", ""]) {
    await grant(rights);
    expect(await outcome(bob.openMailbox(TEAM))).toBe("nonexistent");
    expect(await outcome(bob.openMailboxById(team.id))).toBe("nonexistent");
    expect((await bob.listMailboxes()).map(({ id }) => id)).not.toContain(team.id);
    expect(await shared.changesSince(0)).toBeUndefined();
  }
});

test("a right that is taken away cuts a long read short", async () => {
  await using people = await openAccounts();
  const { alice, bob, team, grant } = people;
  await add(team, NOTE);
  await multiply(alice, "Team", 8);
  await grant("lr");
  const shared = await bob.openMailbox(TEAM);
  const batches = shared.read(await shared.list(), "content");
  expect((await batches.next()).value).toHaveLength(200);
  await grant("l");
  expect(await outcome(batches.next())).toBe("forbidden");
});

test("flags that a user may not set are left out of what they add", async () => {
  await using people = await openAccounts();
  const { alice, bob, grant } = people;
  await grant("lis");
  const [shared, inbox] = [await bob.openMailbox(TEAM), await bob.openMailbox("INBOX")];
  const all = { flags: FLAG.seen | FLAG.deleted | FLAG.flagged, keywords: "Word" };
  for (const mailbox of [shared, inbox]) await add(mailbox, NOTE, all);
  await inbox.copy(FIRST, shared);
  expect(await flagsIn(alice, "Team")).toEqual([
    [1, FLAG.seen, ""],
    [2, FLAG.seen, ""],
  ]);
});

test("the owner's quota binds whoever adds, but not a move within the account or the admin", async () => {
  await using people = await openAccounts('[users."alice@example.org"]\nquota = "1KB"');
  const { server, alice, bob, team, grant } = people;
  await grant("lri");
  const [shared, inbox] = [await bob.openMailbox(TEAM), await bob.openMailbox("INBOX")];
  const large = NOTE.padEnd(600, "x");
  for (const mailbox of [team, inbox]) await add(mailbox, large);
  expect(await outcome(add(team, large))).toBe("over-quota");
  expect(await outcome(add(shared, large))).toBe("over-quota");
  expect(await outcome(team.copy(FIRST, team))).toBe("over-quota");
  expect(await outcome(inbox.move(FIRST, shared))).toBe("over-quota");
  await team.copy(FIRST, await alice.openMailbox("Trash"));
  await team.move(FIRST, await alice.openMailbox("Archive"));
  await add(await (await openAccountAsAdmin(server.store, alice.name)).openMailbox("Team"), large);
  const { usage, quota } = await alice.readQuota();
  expect(quota.bytes).toBe(1024);
  // The server's warning about the quota may have come too.
  expect(usage.bytes).toBeGreaterThanOrEqual(1800);
});

test("a message above the size limit is refused, whatever size was announced", async () => {
  await using people = await openAccounts('[smtp]\nmax_message_size = "64KB"');
  const { team } = people;
  let taken = 0;
  function* chunks() {
    while (++taken < 100) yield Buffer.alloc(10_000, "x");
  }
  for (const [size, chunksTaken] of [
    [70_000, 0],
    [undefined, 7],
    [10, 7],
  ]) {
    taken = 0;
    expect(await outcome(appendMessage(team, { size, chunks: chunks() }))).toBe("too-big");
    expect(taken).toBe(chunksTaken);
  }
  expect(await outcome(add(team, ""))).toBe("cannot");
  expect((await team.count()).messages).toBe(0);
});

test("messages that are added together are limited in number and size", async () => {
  await using people = await openAccounts('[smtp]\nmax_message_size = "100MB"');
  await using append = await Append.start(people.team);
  const note = { chunks: [Buffer.from(NOTE)] };
  for (let count = 0; count < 1000; count++) {
    await append.write(note);
    await append.endMessage();
  }
  expect(await outcome(append.write(note))).toBe("limit");

  await using other = await Append.start(people.team);
  await other.write(note);
  await other.endMessage();
  expect(await outcome(other.write({ ...note, size: 64 * 1024 * 1024 }))).toBe("limit");
});

test("a user's move to Junk teaches the filter, and the admin's does not", async () => {
  await using people = await openAccounts("[junk]\nenabled = true");
  const { server, alice, team } = people;
  const admin = await openAccountAsAdmin(server.store, alice.name);
  for (const [account, lessons] of [
    [admin, 0],
    [alice, 1],
  ] as const) {
    const uid = await add(team, NOTE);
    const source = await account.openMailbox("Team");
    await source.move(withUids([uid]), await account.openMailbox("Junk"));
    expect(await queryStore(server, "SELECT email_id FROM junk_lessons")).toHaveLength(lessons);
  }
});

test("a change to many messages takes a commit for each thousand", async () => {
  await using people = await openAccounts();
  const { server, alice, team } = people;
  await add(team, NOTE);
  const full = await multiply(alice, "Team", 10);
  const all = await full.list();
  const archive = await alice.openMailbox("Archive");
  using write = spyOn(server.store, "write");
  await full.setFlags(all, { mode: "add", flags: FLAG.deleted, keywords: "" });
  await full.copy(all, archive);
  await archive.remove(all);
  await full.expunge(all);
  const counts = ["storeFlags", "copyMessages", "removeMessages", "expungeDeleted"].map(
    (operation) => write.mock.calls.filter(([name]) => name === operation).length,
  );
  expect(counts).toEqual([2, 1, 2, 2]);
});

test("a watcher hears of what the user can see, until it is closed", async () => {
  await using people = await openAccounts();
  const { bob, team, grant } = people;
  let heard = 0;
  const watcher = new AccountWatcher(bob, () => heard++);
  const hears = async (work: () => Promise<unknown>) => {
    watcher.follow(await bob.listMailboxes());
    heard = 0;
    await work();
    return heard > 0;
  };
  expect(await hears(() => add(team, NOTE))).toBe(false);
  expect(await hears(() => grant("lr"))).toBe(true);
  expect(await hears(() => add(team, NOTE))).toBe(true);
  expect(await hears(async () => [watcher.close(), await add(team, NOTE)])).toBe(false);
});

test("a special use is one that is known, and only the owner gives it", async () => {
  await using people = await openAccounts();
  const { alice, bob, grant } = people;
  await grant("lk");
  await alice.deleteMailbox("Trash");
  expect(await outcome(bob.createMailbox(`${TEAM}/Bin`, "\\Trash"))).toBe("use");
  expect(await outcome(alice.createMailbox("Bin", "\\All"))).toBe("use");
  expect(await outcome(alice.createMailbox("Bin", "\\Trash"))).toBe("done");
});

test("idle sessions are woken 16 at a time, and once each", async () => {
  const rounds = [0];
  const done = Promise.withResolvers<void>();
  const queue = new WakeQueue({ read: async () => rounds.push(0) });
  const sessions = Array.from({ length: 40 }, () => () => rounds[rounds.length - 1]++);
  for (const wake of [...sessions, ...sessions, done.resolve]) queue.add(wake);
  await done.promise;
  expect(rounds).toEqual([16, 16, 8]);
});

test("two uploads that each fit the quota cannot pass it together", async () => {
  await using people = await openAccounts('[users."alice@example.org"]\nquota = "1KB"');
  const large = NOTE.padEnd(600, "x");
  await using append = await Append.start(people.team);
  await append.write({ chunks: [Buffer.from(large)] });
  await append.endMessage();
  await add(people.team, large);
  expect(await outcome(append.commit())).toBe("over-quota");
});

test("what is done to messages that are named by UID leaves those between them alone", async () => {
  await using people = await openAccounts();
  const { alice } = people;
  const archive = await alice.openMailbox("Archive");
  const inbox = await alice.openMailbox("INBOX");
  for (let count = 0; count < 5; count++) await add(inbox, NOTE);
  const uidsIn = async (path: string) => (await flagsIn(alice, path)).map(([uid]) => uid);

  await inbox.setFlags(withUids([1, 3]), SEEN);
  const flags = (await flagsIn(alice, "INBOX")).map(([, bits]) => bits);
  expect(flags).toEqual([FLAG.seen, 0, FLAG.seen, 0, 0]);
  await inbox.copy(withUids([1, 5]), archive);
  expect(await uidsIn("Archive")).toEqual([1, 2]);
  await inbox.move(withUids([3, 5]), archive);
  expect(await uidsIn("INBOX")).toEqual([1, 2, 4]);
  await inbox.remove(withUids([1, 4]));
  expect(await uidsIn("INBOX")).toEqual([2]);
});

test("a body whose source fails leaves the disk at once, and the others of its batch stay", async () => {
  await using people = await openAccounts();
  const files = people.alice.user.store.bodies;
  const large = Buffer.from(NOTE + randomBytes(100_000).toString("hex"));
  await using bodies = new PendingBodies(people.alice);
  const whole = await bodies.write([large]);

  let partial = "";
  function* cutShort() {
    yield large;
    partial = [...files.unfinished].at(-1);
    expect(existsSync(files.pathOf(partial))).toBe(true);
    throw new Error("it is damaged");
  }
  await expect(bodies.write(cutShort())).rejects.toThrow("it is damaged");
  expect(existsSync(files.pathOf(partial))).toBe(false);
  expect([...files.unfinished]).toEqual([whole.body.file]);

  const uid = await appendPending(people.team, whole, { flags: 0, keywords: "", receivedAt: 0 });
  const message = await people.team.get(uid);
  expect(Buffer.concat(await Array.fromAsync(message.stream(message.whole)))).toEqual(large);
});

test("export and sync take a default folder with a shared name as the user's own", async () => {
  await using people = await openAccounts(`[folders."${TEAM}"]`);
  const { alice, bob, team } = people;
  const own = (await bob.listOwnMailboxes()).find(({ name }) => name === TEAM);
  await add(bob.openListed(own), NOTE);
  const exportedIds = async () => (await openMailboxes(bob)).map(({ id }) => id);
  expect(await exportedIds()).toContain(own.id);

  await people.grant(ALL_RIGHTS);
  await people.grant(ALL_RIGHTS, await alice.openMailbox("Archive"));
  expect(await exportedIds()).toContain(own.id);
  expect(await exportedIds()).not.toContain(team.id);

  const replica = new LocalReplica(bob);
  const folder = (await replica.listFolders()).get(TEAM);
  expect([...(await replica.listMessages(folder)).keys()]).toEqual([1]);
  const renaming = replica.renameFolder(folder, "Shared/alice@example.org/Archive/Team");
  await expect(renaming).rejects.toThrow("another user's mailbox");
  expect((await alice.openMailbox("Team")).id).toBe(team.id);
});
