// Two nodes on one store. Each race is decided by stopping one node just before its COMMIT.

import { afterAll, expect, test } from "bun:test";
import { parseStoreUrl } from "../../src/config/store-url.ts";
import { indexBatch } from "../../src/mailbox/search/indexer.ts";
import { FLAG } from "../../src/store/mail/flags.ts";
import { PostgresDriver } from "../../src/store/postgres/driver.ts";
import { Primary } from "../../src/store/postgres/link.ts";
import { beginShared, takeLocks } from "../../src/store/postgres/locks.ts";
import { wasCommitted } from "../../src/store/postgres/marks.ts";
import { purgeExpunged } from "../../src/store/reclaim-space.ts";
import { Store } from "../../src/store/store.ts";
import { newStoreUrl } from "../support/engine.ts";
import { scratchFolder } from "../support/folder.ts";
import { eventually } from "../support/wait.ts";
import { startPostgresql } from "./support/postgresql.ts";

const postgres = await startPostgresql("", ["deadlock_timeout=300ms"]);
afterAll(() => postgres[Symbol.asyncDispose]());

const [ALICE, BOB] = ["alice@example.org", "bob@example.org"];
const ALL = [[1, 2 ** 32 - 1]];
const ADD_DELETED = { mode: "add", flags: FLAG.deleted, keywords: "" };

async function startCluster() {
  await using stack = new AsyncDisposableStack();
  const url = newStoreUrl(postgres.url) as string;
  const folder = stack.use(scratchFolder());
  const open = async (name: string) =>
    stack.adopt(await Store.open(folder.join(name), Date.now, url), (store) => store.close());
  const connect = async () => {
    const driver = new PostgresDriver(await new Primary(parseStoreUrl(url)).connect());
    return stack.adopt(driver, ({ link }) => link.close());
  };
  const [a, b] = [await open("a"), await open("b")];
  const [sql, holder, other] = [await connect(), await connect(), await connect()];
  const count = async (from: string) => (await sql.values(`SELECT count(*) FROM ${from}`))[0][0];

  const user = async (name: string) => {
    const accountId = await a.write("ensureAccount", name);
    const find = "SELECT id FROM mailboxes WHERE account_id = ? AND name = ?";
    const [[inbox]] = await sql.values(find, accountId, "INBOX");
    const [[trash]] = await sql.values(find, accountId, "Trash");
    return { accountId, inbox, trash };
  };
  const [alice, bob] = [await user(ALICE), await user(BOB)];
  const [[writer]] = await sql.values("SELECT writer FROM commit_marks");
  const waiters = (wanted: number) =>
    eventually(async () => (await count("pg_locks WHERE NOT granted")) >= wanted);

  /** Node A does all of `write` but its last statement, the mark, and keeps its locks meanwhile. */
  const pause = async (write: () => Promise<unknown>) => {
    await holder.run("BEGIN");
    await holder.run("SELECT 1 FROM commit_marks WHERE writer = ? FOR UPDATE", writer);
    const result = write();
    await waiters(1);
    return async () => {
      await holder.run("ROLLBACK");
      return result;
    };
  };
  /** `second` gets as far as the locks let it before `first` commits. */
  const race = async (first: () => Promise<unknown>, second: () => Promise<unknown>) => {
    const resume = await pause(first);
    let waited = true;
    const later = second().finally(() => {
      waited = false;
    });
    await eventually(async () => !waited || (await count("pg_locks WHERE NOT granted")) >= 2);
    return { waited, results: await Promise.all([resume(), later]) };
  };

  const running = stack.move();
  return {
    ...{ url, a, b, alice, bob, sql, holder, other, writer, count, waiters, pause, race },
    [Symbol.asyncDispose]: () => running.disposeAsync(),
  };
}

async function makeBody(store: Store) {
  await using writer = store.bodies.createWriter();
  await writer.write(Buffer.from("Subject: Hello\r\n\r\nHi\r\n"));
  return await writer.finish();
}

const filings = (...accounts: string[]) => accounts.map((account) => ({ account, trace: "" }));

async function deliver(store: Store, ...accounts: string[]) {
  const entry = { body: await makeBody(store), recipients: [], filings: filings(...accounts) };
  return (await store.write("enqueue", entry)).filed[0].uid;
}

async function enqueue(store: Store, id: string, ...accounts: string[]) {
  const recipients = [{ position: 0, address: "c@example.net", destination: "smtp:example.net" }];
  const entry = { message: { id, trace: "" }, body: await makeBody(store), recipients };
  await store.write("enqueue", { ...entry, filings: filings(...accounts) });
}

async function lease(store: Store, node: string) {
  const { jobs } = await store.write("leaseDueJobs", {
    ...{ node, room: 3, roomAt: new Map(), allowances: new Map() },
    otherAllowance: { room: 3, recipients: 50 },
  });
  return jobs.map(({ message }) => message.id);
}

function settle(store: Store, node: string, messageId: string, ...accounts: string[]) {
  const done = { retired: [{ position: 0 }], deferred: [], filings: filings(...accounts) };
  return store.write("settleJob", { node, messageId, ...done });
}

const purge = (store: Store) => purgeExpunged(store, Number.MAX_SAFE_INTEGER);

/** The everyday writes, which name an account in different ways. */
function mailWrites(store: Store, name: string, { accountId, inbox, trash }) {
  const messages = { mailboxId: inbox, ranges: ALL };
  const append = async () => {
    const uploads = [{ body: await makeBody(store), flags: 0, keywords: "" }];
    return store.write("appendMessages", { mailboxId: inbox, uploads });
  };
  return {
    deliver: () => deliver(store, name),
    append,
    copy: () => store.write("copyMessages", { ...messages, targetId: trash }),
    move: () => store.write("moveMessages", { ...messages, ranges: [[1, 1]], targetId: trash }),
    flag: () => store.write("storeFlags", { ...messages, change: ADD_DELETED }),
    expunge: () => store.write("expungeDeleted", messages),
    purge: () => purge(store),
    create: () => store.write("createMailbox", { accountId, name: "New" }),
  };
}

test("while one account is locked, another's mail and the queue go through", async () => {
  await using cluster = await startCluster();
  const { a, b, bob, count } = cluster;
  const resume = await cluster.pause(() => deliver(a, ALICE));
  for (const write of Object.values(mailWrites(b, BOB, bob))) await write();
  await enqueue(b, "A");
  expect(await lease(b, "b")).toEqual(["A"]);
  await settle(b, "b", "A", BOB);
  expect(await count("messages")).toBe(4);
  expect(await resume()).toBe(1);
  expect(await count("messages")).toBe(5);
});

test("writes to one account wait for each other, however they name it", async () => {
  await using cluster = await startCluster();
  const { a, b, alice, race, count } = cluster;
  const writes = Object.entries(mailWrites(b, ALICE, alice));
  for (const [name, write] of writes) {
    // This changes no row that the others do, so only the account's lock can stop them.
    const subscription = { accountId: alice.accountId, name, subscribed: true };
    const { waited } = await race(() => a.write("setSubscribed", subscription), write);
    expect(waited, name).toBe(true);
  }
  const { results } = await race(
    () => deliver(a, "new@example.org"),
    () => deliver(b, "new@example.org"),
  );
  expect(results).toEqual([1, 2]);
  expect(await count("accounts")).toBe(3);
});

test("accounts are locked in one order however they are listed, and the queue last", async () => {
  await using cluster = await startCluster();
  const { holder, other, waiters, count } = cluster;
  const url = parseStoreUrl(cluster.url);
  const accounts = [..."abcdef"].map((account) => ({ account }));
  /** How many of `locks` are taken before each account. */
  const places = async (locks) => {
    const found: number[] = [];
    for (const account of accounts) {
      for (const driver of [holder, other]) await driver.run(beginShared(url));
      await takeLocks(holder, url, [account]);
      const taking = takeLocks(other, url, locks);
      await waiters(1);
      const held = "pg_locks WHERE locktype = 'advisory' AND mode = 'ExclusiveLock' AND granted";
      found.push((await count(held)) - 1);
      await holder.run("ROLLBACK");
      await taking;
      await other.run("ROLLBACK");
    }
    return found;
  };
  const order = await places(["queue", ...accounts]);
  expect(order.toSorted()).toEqual([0, 1, 2, 3, 4, 5]);
  expect(await places([...accounts.toReversed(), "queue"])).toEqual(order);
});

test("a purge holds up no other account, and leaves what it has not locked", async () => {
  await using cluster = await startCluster();
  const { a, b, alice, bob, race, count } = cluster;
  await deliver(a, ALICE, BOB);
  for (const { inbox } of [alice, bob]) {
    await a.write("removeMessages", { mailboxId: inbox, ranges: ALL });
  }
  const batch = { before: Number.MAX_SAFE_INTEGER, accountIds: [alice.accountId] };
  const { waited } = await race(
    () => a.write("purgeExpunged", batch),
    () => deliver(b, BOB),
  );
  expect([waited, await count("expunged")]).toEqual([false, 1]);
});

test("a failed operation gives up no lock that a later one of its commit needs", async () => {
  await using cluster = await startCluster();
  const { a, b, alice, race } = cluster;
  const create = (store: Store, name: string) =>
    store.write("createMailbox", { accountId: alice.accountId, name });
  const subscribe = (store: Store, name: string) =>
    store.write("setSubscribed", { accountId: alice.accountId, name, subscribed: true });
  const { waited } = await race(
    () => Promise.allSettled([create(a, "INBOX"), subscribe(a, "one")]),
    () => subscribe(b, "other"),
  );
  expect(waited).toBe(true);
});

test("the whole store is locked for an operation that says so, or that names too much", async () => {
  await using cluster = await startCluster();
  const { a, b, race, count } = cluster;
  const folders = [{ name: "Notes", specialUse: null, subscribe: true }];
  await race(
    () => deliver(a, "new@example.org"),
    () => b.write("setDefaultFolders", folders),
  );
  expect(await count("mailboxes WHERE name = 'Notes'")).toBe(3);

  const keepMany = () =>
    Promise.all([
      a.write("ensureAccount", "another@example.org"),
      ...Array.from({ length: 160 }, (_, at) =>
        a.write("copyMessages", { mailboxId: 1000 + at, targetId: 2000 + at, ranges: [] }),
      ).map((copy) => copy.catch(() => {})),
    ]);
  expect((await race(keepMany, () => deliver(b, BOB))).waited).toBe(true);
});

test("no input keeps a commit from taking its locks", async () => {
  await using cluster = await startCluster();
  const { a } = cluster;
  const odd = ["nul\0", "half \ud800", `'"\\{,}`].map((name) => a.write("ensureAccount", name));
  const uid = deliver(a, ALICE);
  const bad = a.write("advanceRecent", { mailboxId: Number.NaN, uid: 1 }).catch(() => {});
  expect(new Set(await Promise.all(odd)).size).toBe(3);
  expect(await uid).toBe(1);
  await bad;
  const results = await Promise.allSettled([
    a.write("enqueue", undefined),
    a.write("ensureAccount", BOB),
  ]);
  expect(results.map(({ status }) => status)).toEqual(["rejected", "fulfilled"]);
});

test("a body goes when two nodes drop its last two references at once", async () => {
  await using cluster = await startCluster();
  const { a, b, alice, race, count } = cluster;
  await enqueue(a, "A", ALICE);
  await lease(a, "a");
  await a.write("removeMessages", { mailboxId: alice.inbox, ranges: ALL });
  await race(
    () => settle(a, "a", "A"),
    () => purge(b),
  );
  expect([await count("emails"), await count("bodies")]).toEqual([0, 0]);
});

test("a body stays when one node adds a reference while another purges", async () => {
  await using cluster = await startCluster();
  const { a, b, alice, bob, race, count } = cluster;
  const remove = (mailboxId: number) => a.write("removeMessages", { mailboxId, ranges: ALL });
  await enqueue(a, "A", ALICE);
  await lease(a, "a");
  await remove(alice.inbox);
  const addReferences = [
    () => settle(a, "a", "A", BOB),
    async () =>
      a.write("moveMessages", { mailboxId: bob.inbox, ranges: ALL, targetId: alice.inbox }),
    () => a.write("undeleteMessages", { accountId: alice.accountId, since: 0, after: 0 }),
  ];
  for (const [at, addReference] of addReferences.entries()) {
    if (at === 2) await remove(alice.inbox);
    await race(addReference, () => purge(b));
    expect([await count("messages"), await count("body_data")], `${at}`).toEqual([1, 1]);
  }
});

test("an email can be purged while another node saves its signature", async () => {
  await using cluster = await startCluster();
  const { a, b, alice, race, count } = cluster;
  await deliver(a, ALICE);
  await a.write("removeMessages", { mailboxId: alice.inbox, ranges: ALL });
  await race(
    () => purge(a),
    () => b.write("saveSignatures", [{ emailId: 1, bits: null }]),
  );
  expect([await count("emails"), await count("search_signatures")]).toEqual([0, 0]);
});

test("the index passes no email that another node is still committing", async () => {
  await using cluster = await startCluster();
  const { a, b, count } = cluster;
  const resume = await cluster.pause(() => deliver(a, ALICE));
  await deliver(b, BOB);
  let isDone = false;
  const indexing = indexBatch(b, 0).finally(() => {
    isDone = true;
  });
  const looking = "pg_stat_activity WHERE query LIKE 'SELECT virtualtransaction%'";
  await eventually(async () => isDone || (await count(looking)) > 0);
  // Its wait holds up no one.
  await deliver(b, BOB);
  await resume();
  expect(await indexing).toMatchObject({ lastEmailId: 2, count: 2 });
  expect(await indexBatch(a, 2)).toMatchObject({ lastEmailId: 3, count: 1 });
  expect(await count("search_signatures")).toBe(3);
});

test("mail that is queued while another node empties its destination is found", async () => {
  await using cluster = await startCluster();
  const { a, b, race } = cluster;
  await enqueue(a, "A");
  const first = await race(
    () => lease(a, "a"),
    () => enqueue(b, "B"),
  );
  const second = await race(
    () => enqueue(a, "C"),
    () => lease(b, "b"),
  );
  const leased = [first.results[0], second.results[1], await lease(a, "a")];
  expect(leased.flat().sort()).toEqual(["A", "B", "C"]);
});

test("nodes that work on the same accounts and queue never deadlock, lose or double", async () => {
  await using cluster = await startCluster();
  const { a, b, alice, bob, sql, count } = cluster;
  const ROUNDS = 25;
  const work = async (store: Store, node: string, names: string[], [from, to]) => {
    for (let round = 0; round < ROUNDS; round++) {
      const ranges = [[await deliver(store, ...names), 2 ** 32 - 1]];
      await Promise.all([
        enqueue(store, `${node}${round}`),
        store.write("copyMessages", { mailboxId: from.inbox, ranges, targetId: to.trash }),
      ]);
      for (const id of await lease(store, node)) await settle(store, node, id, ...names);
      await store.write("removeMessages", { mailboxId: to.trash, ranges: ALL });
      await Promise.all([purge(store), indexBatch(store, 0)]);
    }
  };
  const logged = postgres.log().length;
  await Promise.all([
    work(a, "a", [ALICE, BOB], [alice, bob]),
    work(b, "b", [BOB, ALICE], [bob, alice]),
  ]);
  expect(postgres.log().slice(logged)).not.toContain("ERROR");
  const total = 4 * ROUNDS;
  const inboxes = "SELECT count(*), max(uid) FROM messages GROUP BY mailbox_id";
  expect(await sql.values(inboxes)).toEqual([
    [total, total],
    [total, total],
  ]);
  expect((await sql.values("SELECT used_messages FROM accounts")).flat()).toEqual([total, total]);
  expect([await count("bodies"), await count("queue_messages")]).toEqual([total, 0]);
}, 120_000);

test("a commit that PostgreSQL picks as the victim of a deadlock is made again, once", async () => {
  await using cluster = await startCluster();
  const { a, alice, bob, holder, other, waiters, count } = cluster;
  const lockRow = (id: number) => other.run("SELECT 1 FROM mailboxes WHERE id = ? FOR UPDATE", id);
  await other.run("BEGIN; SET LOCAL deadlock_timeout = '1min'");
  await lockRow(bob.inbox);
  // The check runs once in each wait, so the node's must begin after the other's.
  await holder.run("BEGIN; SELECT 1 FROM accounts WHERE name LIKE 'alice%' FOR NO KEY UPDATE");
  const delivery = deliver(a, ALICE, BOB);
  await waiters(1);
  const blocked = lockRow(alice.inbox);
  await waiters(2);
  await holder.run("ROLLBACK");
  await blocked;
  await other.run("ROLLBACK");
  expect(await delivery).toBe(1);
  expect(postgres.log()).toContain("deadlock detected");
  expect(await count("messages")).toBe(2);
});

test("a commit in doubt is judged only once it has ended", async () => {
  await using cluster = await startCluster();
  const { a, sql, writer, other, race } = cluster;
  const [[last]] = await sql.values("SELECT number FROM commit_marks");
  const { results } = await race(
    () => deliver(a, ALICE),
    () => wasCommitted(other, { writer, number: last + 1 }),
  );
  expect(results).toEqual([1, true]);
});

test("commits of two nodes wait for the standby together, and each node hears of both", async () => {
  await using cluster = await startCluster();
  const { a, b, alice, sql, other, count } = cluster;
  const setStandby = async (name: string) => {
    await postgres.sql(`ALTER SYSTEM SET synchronous_standby_names = '${name}'`);
    await postgres.sql("SELECT pg_reload_conf()");
  };
  let heard = false;
  b.events.subscribe(`mailbox:${alice.inbox}`, () => {
    heard = true;
  });
  await using undo = new AsyncDisposableStack();
  undo.defer(() => setStandby(""));
  await setStandby("absent");
  const waiting = "pg_stat_activity WHERE wait_event = 'SyncRep'";
  // The setting takes a moment to reach PostgreSQL's processes.
  let isInForce = false;
  await eventually(async () => {
    const written = other.run("UPDATE store_format SET write_probes = 1").then(() => true);
    await eventually(async () => {
      isInForce = (await count(waiting)) > 0;
      return isInForce || Bun.peek(written) === true;
    });
    return isInForce;
  });
  const deliveries = Promise.all([deliver(a, ALICE), deliver(b, BOB)]);
  await eventually(async () => (await count(waiting)) === 3);
  expect([heard, await sql.get("SELECT 1 FROM messages")]).toEqual([false, undefined]);
  await setStandby("");
  expect(await deliveries).toEqual([1, 1]);
  await eventually(() => heard);
});
