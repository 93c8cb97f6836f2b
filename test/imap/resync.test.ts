import { expect, test } from "bun:test";
import { purgeExpunged } from "../../src/store/reclaim-space.ts";
import { ImapClient, literal, numberedMessages, openInbox } from "../support/imap.ts";
import { seededRandom } from "../support/random.ts";
import { startTestServer, type TestServer } from "../support/server.ts";

function code(responses: string[], name: string) {
  return new RegExp(`\\[${name} (\\d+)\\]`).exec(responses.join("\n"))?.[1];
}

async function connectPhone(server: TestServer) {
  const phone = await ImapClient.logIn(server);
  await phone.ok("ENABLE QRESYNC");
  return phone;
}

function purge(server: TestServer) {
  return purgeExpunged(server.store, Number.MAX_SAFE_INTEGER);
}

function changesIn(responses: string[]) {
  return responses.filter((response) => /VANISHED|FETCH/.test(response));
}

test("a modseq in any command switches CONDSTORE on, and STORE can be conditional", async () => {
  await using server = await startTestServer();
  using client = await openInbox(server, ...numberedMessages(3));
  await client.dialog(`
    C: a FETCH 1:* FLAGS (CHANGEDSINCE 3)
    S: * OK [HIGHESTMODSEQ 4] …
    S: * 3 FETCH (FLAGS () MODSEQ (4))
    S: a OK …
    C: b STORE 1:3 (UNCHANGEDSINCE 2) +FLAGS.SILENT (\\Flagged)
    S: * 1 FETCH (UID 1 MODSEQ (5))
    S: b OK [MODIFIED 2:3] …
    C: c UID STORE 1:* (UNCHANGEDSINCE 0) FLAGS ()
    S: c OK [MODIFIED 1:3] …
    C: d STORE 1 +FLAGS (\\Flagged)
    S: * 1 FETCH (UID 1 FLAGS (\\Flagged) MODSEQ (5))
    S: d OK …
    C: e FETCH 2 BODY[TEXT]
    S: * 2 FETCH (UID 2 FLAGS (\\Seen) BODY[TEXT] … MODSEQ (6))
    S: e OK …
    C: f FETCH 1:* UID (CHANGEDSINCE 9223372036854775807)
    S: f OK …
    C: g UID FETCH 1:* UID (CHANGEDSINCE 1 VANISHED)
    S: g BAD …
    C: h SELECT INBOX (QRESYNC (1 1))
    S: * OK [CLOSED] …
    S: h BAD …
  `);
});

test("one SELECT tells a phone what it missed, also after the expunges are purged", async () => {
  await using server = await startTestServer();
  using desk = await openInbox(server, ...numberedMessages(6));
  await desk.ok("UID MOVE 1 Trash");
  using phone = await connectPhone(server);
  const first = await phone.ok("SELECT INBOX");
  const cache = `${code(first, "UIDVALIDITY")} ${code(first, "HIGHESTMODSEQ")}`;
  await phone.ok("UNSELECT");
  await desk.ok("UID MOVE 3,6 Trash");
  await desk.ok("UID STORE 4 +FLAGS (\\Seen)");

  const resync = async (more = "") =>
    changesIn(await phone.ok(`EXAMINE INBOX (QRESYNC (${cache}${more}))`));
  const flags = "* 2 FETCH (UID 4 FLAGS (\\Seen) MODSEQ (10))";
  expect(await resync()).toEqual(["* VANISHED (EARLIER) 3,6", flags]);
  expect(await resync(" 1:3 (1,2 2,3)")).toEqual(["* VANISHED (EARLIER) 3"]);
  await purge(server);
  expect(await resync()).toEqual(["* VANISHED (EARLIER) 1,3,6", flags]);
  expect(await resync(" 2:6")).toEqual(["* VANISHED (EARLIER) 3,6", flags]);
  expect(await phone.ok("UID FETCH 2:* FLAGS (CHANGEDSINCE 8 VANISHED)")).toEqual([
    "* VANISHED (EARLIER) 3,6",
    flags,
  ]);
  expect(changesIn(await phone.ok("SELECT INBOX (QRESYNC (1 1))"))).toEqual([]);
});

test("a client is kept from resuming beyond an expunge that it was not told of", async () => {
  await using server = await startTestServer();
  using desk = await openInbox(server, ...numberedMessages(3));
  using phone = await connectPhone(server);
  await phone.ok("SELECT INBOX");
  await desk.ok("MOVE 1 Trash");
  await phone.dialog(`
    C: a STORE 3 +FLAGS (\\Deleted)
    S: * 3 FETCH (UID 3 FLAGS (\\Deleted) MODSEQ (6))
    S: * OK [HIGHESTMODSEQ 4] …
    S: a OK …
    C: b EXPUNGE
    S: * VANISHED 1,3
    S: b OK [HIGHESTMODSEQ 7] …
  `);
});

test("a phone's cache is right after each resync, whatever happened in between", async () => {
  const random = seededRandom();
  await using server = await startTestServer();
  using desk = await openInbox(server, ...numberedMessages(10));
  using phone = await connectPhone(server);
  const uidValidity = code(await phone.ok("EXAMINE INBOX"), "UIDVALIDITY");
  const apply = (flagsByUid: Map<number, string>, responses: string[]) => {
    for (const response of responses) {
      const [, uid, flags] = /UID (\d+) FLAGS \((.*?)\)/.exec(response) ?? [];
      if (uid) flagsByUid.set(Number(uid), flags.replace(/ ?\\Recent/, ""));
      for (const range of /EARLIER\) (.*)/.exec(response)?.[1].split(",") ?? []) {
        const [first, last = first] = range.split(":").map(Number);
        for (let gone = first; gone <= last; gone++) flagsByUid.delete(gone);
      }
    }
    return flagsByUid;
  };

  const cache = new Map<number, string>();
  let modseq = "1";
  for (let round = 0; round < 25; round++) {
    for (let step = 0; step < 4; step++) {
      const uid = 1 + random.below(10 + 2 * round);
      await random.pick([
        () => desk.ok(`UID COPY ${uid}:${uid + 3} INBOX`),
        () => desk.ok(`UID MOVE ${uid}:${uid + 1} Trash`),
        () => desk.ok(`UID STORE ${uid}:${uid + 5} ${random.pick(["+", "-"])}FLAGS (\\Seen)`),
        () => purge(server),
      ])();
    }
    const responses = await phone.ok(`EXAMINE INBOX (QRESYNC (${uidValidity} ${modseq}))`);
    modseq = code(responses, "HIGHESTMODSEQ");
    await phone.ok("UNSELECT");
    expect(apply(cache, responses)).toEqual(apply(new Map(), await desk.ok("UID FETCH 1:* FLAGS")));
  }
});

test("more changes than the store lists at once all arrive", async () => {
  await using server = await startTestServer();
  using desk = await openInbox(server, ...numberedMessages(5));
  for (let doubling = 0; doubling < 12; doubling++) await desk.ok("COPY 1:* INBOX");
  using phone = await connectPhone(server);
  await phone.ok("SELECT INBOX");

  expect(await desk.ok("STORE 2:* +FLAGS.SILENT (\\Deleted)")).toEqual([]);
  const query = { mailboxId: 1, uidNext: 1e6, changedAfter: 0, expungedAfter: 0, knownModseqs: [] };
  expect((await server.store.read("readChanges", query)).changed).toBeUndefined();
  expect(await phone.ok("NOOP")).toHaveLength(20_479);
  await desk.ok("CLOSE");
  expect(await phone.ok("NOOP")).toEqual(["* VANISHED 2:20480"]);
});

test("ids outlive a rename and a move, and the save date is not the internal date", async () => {
  await using server = await startTestServer();
  using client = await ImapClient.logIn(server);
  const id = /MAILBOXID \(\w+\)/.exec((await client.send("CREATE Old"))[0])[0];
  await client.ok(`APPEND Old (\\Deleted) "01-Feb-2001 00:00:00 +0000" ${literal("A: b\r\n")}`);
  await client.ok("RENAME Old New");
  expect((await client.send("CREATE Old"))[0]).not.toContain(id);
  expect(await client.ok("STATUS New (MAILBOXID SIZE DELETED DELETED-STORAGE)")).toEqual([
    `* STATUS New (${id} SIZE 6 DELETED 1 DELETED-STORAGE 1)`,
  ]);

  await client.ok("SELECT New");
  const ids = await client.ok("FETCH 1 (EMAILID THREADID)");
  expect(ids[0]).toMatch(/^\* 1 FETCH \(EMAILID \(\w+\) THREADID \([\w-]+\)\)$/);
  await client.ok("MOVE 1 Old");
  await client.ok("SELECT Old");
  expect(await client.ok("FETCH 1 (EMAILID THREADID)")).toEqual(ids);
  const saved = /SAVEDATE "(.*)"/.exec((await client.ok("FETCH 1 SAVEDATE"))[0])[1];
  expect(Date.parse(saved.replaceAll("-", " "))).toBeGreaterThan(Date.now() - 600_000);
});
