import { expect, test } from "bun:test";
import { keepHouse } from "../../src/server/housekeeping.ts";
import { ALL_UIDS } from "../../src/store/mail/message-reads.ts";
import { numberedMessages, openInbox } from "../support/imap.ts";
import { readMailbox } from "../support/mailbox.ts";
import { startTestServer, type TestServer } from "../support/server.ts";

async function findInbox({ store }: TestServer) {
  const accountId = Number(await store.read("findAccountId", "alice@example.org"));
  const inbox = await store.read("findMailbox", { accountId, name: "INBOX" });
  if (!inbox) throw new Error("no INBOX");
  return inbox;
}

test("each change takes the next modseq, and a command that changes nothing takes none", async () => {
  await using server = await startTestServer();
  using client = await openInbox(server, ...numberedMessages(3));
  const steps = {
    "STORE 1:2 FLAGS (a b)": 1,
    "STORE 1:2 FLAGS (B A)": 0,
    "STORE 1 -FLAGS (\\Seen c)": 0,
    "FETCH 1 BODY[]": 1,
    "FETCH 1 RFC822": 0,
    "COPY 1 Trash": 0,
    "COPY 1:2 INBOX": 1,
    EXPUNGE: 0,
    "MOVE 1 Trash": 1,
    "MOVE 1 INBOX": 2,
  };
  for (const [command, taken] of Object.entries(steps)) {
    const before = (await findInbox(server)).highestModseq;
    await client.ok(command);
    expect((await findInbox(server)).highestModseq - before, command).toBe(taken);
  }
});

test("a batch is bounded in bytes, and the rest follows", async () => {
  await using server = await startTestServer();
  using client = await openInbox(server, `\r\n${"x".repeat(100_000)}`);
  for (let doubling = 0; doubling < 5; doubling++) await client.ok("COPY 1:* INBOX");
  const { rows, rest } = await server.store.read("readMessages", {
    mailboxId: (await findInbox(server)).id,
    ranges: [ALL_UIDS],
    detail: "content",
    expungedAfter: 0,
  });
  expect(rows).toHaveLength(11);
  expect(rest).toEqual([[12, ALL_UIDS[1]]]);
  expect(await readMailbox(server)).toHaveLength(32);
});

test("housekeeping frees a body the undelete time after its last copy went", async () => {
  await using server = await startTestServer('mailboxes.undelete_time = "1h"');
  const large = `\r\n${"x".repeat(200_000)}`;
  using client = await openInbox(server, large);
  const { file } = await server.store.read("readBodyContent", 1);
  const isStored = async () => (await server.store.bodies.storage.modifiedAt(file)) !== undefined;
  const keepHouseAfter = (minutes: number) => {
    server.advanceClock(minutes * 60_000);
    return keepHouse(server.running.parts);
  };
  await client.ok("COPY 1 Archive");
  for (let doubling = 0; doubling < 10; doubling++) await client.ok("COPY 1:* INBOX");
  await client.ok("STORE 1:* +FLAGS.SILENT (\\Deleted)");
  await client.ok("CLOSE");
  await keepHouseAfter(61);
  expect(await server.store.read("listAccountsToPurge", Number.MAX_SAFE_INTEGER)).toEqual([]);
  expect(await readMailbox(server, { folder: "Archive" })).toEqual([large]);

  await client.ok("DELETE Archive");
  await keepHouseAfter(59);
  expect(await isStored()).toBe(true);
  await keepHouseAfter(2);
  expect(await isStored()).toBe(false);
});
