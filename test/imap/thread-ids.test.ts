// THREADID (RFC 8474 §5.2), and the stored keys that SORT and SEARCH read.

import { expect, test } from "bun:test";
import { purgeExpunged } from "../../src/store/reclaim-space.ts";
import { deliver, mail, smallBody } from "../store/support.ts";
import { queryStore } from "../support/engine.ts";
import { ImapClient, lines, openInbox } from "../support/imap.ts";
import { runPillarbox } from "../support/process.ts";
import { startTestServer } from "../support/server.ts";

const ALICE = "alice@example.org";
const BOB = "bob@example.org";

async function fetchIds(client: ImapClient, item = "THREADID") {
  await client.ok("NOOP");
  const pattern = new RegExp(`${item} \\(([\\w-]+)\\)`);
  return (await client.ok(`FETCH 1:* (${item})`)).map((line) => pattern.exec(line)[1]);
}

/** A letter for each message, the same for those of one thread. */
async function fetchThreads(client: ImapClient) {
  const ids = await fetchIds(client);
  return ids.map((id) => "abcdefghij"[[...new Set(ids)].indexOf(id)]).join("");
}

const many = Array.from({ length: 200 }, (_, at) => `missing${at}`);

test.each([
  ["a reply", "aab", [mail("1", "x"), mail("2", "Re: x", "1"), mail("3", "x")]],
  ["a reply that came first", "aa", [mail("3", "Re: x", "1", "2"), mail("2", "Re: x", "1")]],
  ["a parent that came last", "aa", [mail("2", "Re: x", "1"), mail("1", "x")]],
  ["replies to a missing message", "aa", [mail("2", "Re: x", "1"), mail("3", "Re: x", "1")]],
  ["a second copy", "aa", [mail("1", "x"), mail("1", "[list] x")]],
  ["a new subject", "abb", [mail("1", "x"), mail("2", "y", "1"), mail("3", "Re: y", "1", "2")]],
  ["another language", "aa", [mail("1", "x  y"), mail("2", "AW: [a] Re: SV: X Y", "1")]],
  ["long references", "aa", [mail("1", "x"), mail("2", "Re: x", ...many, "1")]],
  ["no ids", "ab", [lines("Subject: x", ""), lines("Subject: x", "")]],
  ["In-Reply-To", "aa", [mail("1", "x"), lines("Subject: x", "In-Reply-To: <1@example.net>", "")]],
])("threads follow %s", async (_, threads, messages) => {
  await using server = await startTestServer();
  using client = await openInbox(server, ...messages);
  expect(await fetchThreads(client)).toBe(threads);
});

test("a message that links two threads joins one, and changes neither", async () => {
  await using server = await startTestServer();
  using client = await openInbox(server, mail("1", "x"), mail("2", "x"));
  const before = await fetchIds(client);
  await client.append("INBOX", mail("3", "Re: x", "1", "2"));
  const after = await fetchIds(client);
  expect(after.slice(0, 2)).toEqual(before);
  expect(before).toContain(after[2]);
});

test("delivery, import, MOVE and undelete all keep to the thread, and SEARCH finds it", async () => {
  await using server = await startTestServer();
  const { store } = server;
  using client = await openInbox(server, mail("other", "x"));
  await client.append("Sent", mail("1", "x"));
  await deliver(store, mail("2", "Re: x", "1"), ALICE);
  const source = await store.write("openImport", { account: ALICE, origin: "o", name: "INBOX" });
  const body = await smallBody(store, mail("3", "Re: x", "2"));
  const arrivals = [{ body, key: "k", flags: 0, keywords: "", receivedAt: 0 }];
  await store.write("importMessages", { sourceId: source.id, arrivals });
  const [, thread] = await fetchIds(client);
  await client.ok("STORE 2 +FLAGS \\Deleted");
  await client.ok("EXPUNGE");
  await store.write("undeleteMessages", { accountId: source.accountId, since: 0, after: 0 });
  await client.ok("SELECT Sent");
  await client.ok("MOVE 1 INBOX");
  await client.ok("SELECT INBOX");
  expect((await fetchIds(client)).slice(1)).toEqual([thread, thread, thread]);
  expect(await client.ok(`SEARCH THREADID ${thread}`)).toEqual(["* SEARCH 2 3 4"]);
  expect(await client.ok(`SEARCH OR BODY nothing NOT THREADID ${thread}`)).toEqual(["* SEARCH 1"]);
  const [changed] = (await client.ok("FETCH 2 (THREADID BODY.PEEK[]) (CHANGEDSINCE 1)")).slice(-1);
  expect(changed).toContain(`THREADID (${thread})`);
});

test("a copy to another account keeps its EMAILID, and joins a thread there", async () => {
  await using server = await startTestServer();
  const { store } = server;
  await deliver(store, mail("1", "x"), ALICE, BOB);
  using alice = await openInbox(server, mail("2", "Re: x", "1"), mail("3", "y"));
  using bob = await ImapClient.logIn(server, BOB);
  await bob.ok(`SETACL INBOX ${ALICE} lrsi`);
  await bob.ok("SELECT INBOX");
  await alice.ok(`COPY 2:3 Shared/${BOB}/INBOX`);
  await alice.ok(`COPY 2 Shared/${BOB}/INBOX`);
  expect(await fetchThreads(bob)).toBe("aaba");
  const [hers, his] = [await fetchIds(alice), await fetchIds(bob)];
  expect(hers.filter((id) => his.includes(id))).toEqual([]);
  const emailIds = (await fetchIds(alice, "EMAILID")).slice(1);
  expect((await fetchIds(bob, "EMAILID")).slice(1, 3)).toEqual(emailIds);

  await alice.ok("STORE 1:* +FLAGS \\Deleted");
  await alice.ok("EXPUNGE");
  await purgeExpunged(store, Number.MAX_SAFE_INTEGER);
  expect(await fetchIds(bob)).toEqual(his);
  const holders = await queryStore(server, "SELECT DISTINCT account_id FROM account_emails");
  expect(holders.flat().map(Number)).toEqual([await store.read("findAccountId", BOB)]);
});

test("what links two messages in one account does not in another", async () => {
  await using server = await startTestServer();
  using _alice = await openInbox(server, mail("1", "x"), mail("2", "Re: x", "1"));
  using bob = await ImapClient.logIn(server, BOB);
  await bob.append("INBOX", mail("1", "x"), mail("2", "x"));
  await bob.ok("SELECT INBOX");
  expect(await fetchThreads(bob)).toBe("ab");
});

test("a field that is too long for its key is still searched whole", async () => {
  await using server = await startTestServer();
  const long = lines(`To: ${many.join("@a.example, ")}@last.example`, `Subject: ${many} end`, "");
  using client = await openInbox(server, long, lines("Subject: too long", "To: a@b", ""));
  const search = async (keys: string) => (await client.ok(`SEARCH ${keys}`))[0];
  expect(await search("TO last.example")).toBe("* SEARCH 1");
  expect(await search("NOT SUBJECT end")).toBe("* SEARCH 2");
  expect(await search('SUBJECT "too long"')).toBe("* SEARCH 2");
  expect(await search('TO ""')).toBe("* SEARCH 1 2");
  expect(await search('CC ""')).toBe("* SEARCH");
});

test("lost and damaged keys are noticed and made again, and threads that are left stay", async () => {
  await using server = await startTestServer();
  using client = await openInbox(server, mail("1", "b"), mail("2", "Re: b", "1"), mail("3", "a"));
  const threads = await fetchIds(client);
  await queryStore(server, "DELETE FROM account_emails WHERE email_id = 1");
  await queryStore(server, "UPDATE account_emails SET base_subject = 'Z' WHERE email_id = 3");
  expect(await client.ok("SORT (SUBJECT) UTF-8 ALL")).toEqual(["* SORT 1 2 3"]);
  expect(await client.ok("FETCH 1 THREADID")).toEqual(["* 1 FETCH (THREADID NIL)"]);
  const [damage] = await server.store.read("findBrokenRules", undefined);
  expect(damage).toMatchObject({ uid: 1, problem: expect.stringContaining("search rebuild") });

  const { code } = await runPillarbox(["search", "rebuild", "--config", server.configPath]);
  expect(code).toBe(0);
  expect(await client.ok("SORT (SUBJECT) UTF-8 ALL")).toEqual(["* SORT 3 1 2"]);
  expect(await fetchIds(client)).toEqual(threads);
});
