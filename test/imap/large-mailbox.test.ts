// Commands that take several batches, or several commits.
import { expect, spyOn, test } from "bun:test";
import { Output } from "../../src/imap/output.ts";
import { sortInSteps } from "../../src/mailbox/pacing.ts";
import { StoreError } from "../../src/store/errors.ts";
import { ImapClient, numberedMessages, openInbox } from "../support/imap.ts";
import { seededRandom } from "../support/random.ts";
import { startTestServer } from "../support/server.ts";

type Server = Awaited<ReturnType<typeof startTestServer>>;

/** INBOX with 2 to the power of `doublings` messages. All but the first are \Recent. */
async function fillInbox(server: Server, doublings: number, message = numberedMessages(1)[0]) {
  const client = await openInbox(server, message);
  for (let done = 0; done < doublings; done++) await client.ok("COPY 1:* INBOX");
  return client;
}

async function countOf(client: ImapClient, mailbox: string) {
  const responses = await client.ok(`STATUS ${mailbox} (MESSAGES)`);
  return Number(/MESSAGES (\d+)/.exec(responses.join())[1]);
}

/** Makes the store fail at the second call of an operation. */
function failSecond({ store }: Server, operation: string) {
  const write = store.write.bind(store);
  let calls = 0;
  return spyOn(store, "write").mockImplementation((name, input) =>
    name === operation && ++calls === 2
      ? Promise.reject(new StoreError("full", "no room"))
      : write(name, input),
  );
}

test("a FETCH of only flags says what any other FETCH says of them", async () => {
  await using server = await startTestServer();
  using client = await fillInbox(server, 12);
  using other = await openInbox(server);
  const random = seededRandom();
  const someRange = () => `${1 + random.below(4096)}:${1 + random.below(4096)}`;
  const scattered = () => Array.from({ length: 700 }, () => 1 + random.below(4096)).join();
  const compare = async (command: string) => {
    const quick = await client.ok(`${command} FLAGS`);
    const general = await client.ok(`${command} (FLAGS THREADID)`);
    const isFetch = (response: string) => response.includes(" FETCH ");
    expect(quick.filter(isFetch).length).toBeGreaterThan(0);
    expect(quick.filter(isFetch)).toEqual(
      general.map((text) => text.replace(/ THREADID \([\w-]+\)/, "")),
    );
  };
  for (const flags of ["\\Seen", "Work \\Flagged", "\\Answered"]) {
    await client.ok(`STORE ${someRange()},${scattered()} +FLAGS.SILENT (${flags})`);
    await compare("UID FETCH 1:*");
    await compare(`FETCH ${someRange()},${scattered()}`);
  }
  await other.ok("UID MOVE 3000 Trash");
  await compare("FETCH 1:*");
});

test("a long answer reaches a slow reader intact", async () => {
  await using server = await startTestServer();
  const message = `Subject: Long\r\n\r\n${"0123456789".repeat(700)}`;
  using client = await fillInbox(server, 11, message);
  client.wire.socket.pause();
  setTimeout(() => client.wire.socket.resume(), 300);
  const responses = await client.ok("FETCH 1:* BODY.PEEK[]");
  const isRight = (response: string, at: number) =>
    response === `* ${at + 1} FETCH (BODY[] {${message.length}}\r\n${message})`;
  expect(responses.filter(isRight).length).toBe(2048);
});

test("a MOVE of several steps has one COPYUID, before its expunges", async () => {
  await using server = await startTestServer();
  using client = await fillInbox(server, 11);
  const [first, ...others] = await client.ok("MOVE 2:* Trash");
  expect(first).toMatch(/^\* OK \[COPYUID \d+ 2:2048 1:2047\]/);
  expect(others.filter((response) => response.endsWith(" EXPUNGE"))).toHaveLength(2047);
  expect(await countOf(client, "Trash")).toBe(2047);
});

test("a MOVE that fails halfway tells what it moved, and leaves the rest", async () => {
  await using server = await startTestServer();
  using client = await fillInbox(server, 11);
  using _ = failSecond(server, "moveMessages");
  const responses = await client.send("MOVE 1:* Trash");
  expect(responses[0]).toMatch(/^\* OK \[COPYUID \d+ 1:1000 1:1000\]/);
  expect(responses.filter((response) => response.endsWith(" EXPUNGE"))).toHaveLength(1000);
  expect(responses.at(-1)).toStartWith("NO [UNAVAILABLE]");
  expect([await countOf(client, "INBOX"), await countOf(client, "Trash")]).toEqual([1048, 1000]);
});

test("a large INBOX is renamed, and a DELETE that fails halfway can be repeated", async () => {
  await using server = await startTestServer();
  using client = await fillInbox(server, 12);
  await client.ok("RENAME INBOX Old");
  expect([await countOf(client, "INBOX"), await countOf(client, "Old")]).toEqual([0, 4096]);
  using _ = failSecond(server, "removeMessages");
  expect(await client.send("DELETE Old")).toEqual([expect.stringMatching(/^NO \[UNAVAILABLE\]/)]);
  expect(await countOf(client, "Old")).toBe(3096);
  await client.ok("DELETE Old");
  expect(await client.ok('LIST "" Old')).toEqual([]);
  expect(await server.store.read("findBrokenRules", undefined)).toEqual([]);
});

test("a COPY above the limit is refused whole, and DELETE takes nothing from INBOX", async () => {
  await using server = await startTestServer();
  using client = await fillInbox(server, 18);
  expect(await client.send("COPY 1:250001 Trash")).toEqual([expect.stringMatching(/^NO \[LIMIT/)]);
  expect(await client.send("DELETE INBOX")).toEqual([expect.stringMatching(/^NO \[CANNOT/)]);
  expect([await countOf(client, "INBOX"), await countOf(client, "Trash")]).toEqual([2 ** 18, 0]);
});

test("new mail wakes every one of many sessions in IDLE", async () => {
  await using server = await startTestServer();
  using stack = new DisposableStack();
  const idlers: ImapClient[] = [];
  for (let count = 0; count < 40; count++) {
    const idler = stack.use(await ImapClient.logIn(server));
    await idler.ok("ENABLE IMAP4rev2");
    await idler.ok("SELECT INBOX");
    await idler.dialog("C: a IDLE\nS: + Idling");
    idlers.push(idler);
  }
  const sender = stack.use(await ImapClient.logIn(server));
  for (const count of [1, 2]) {
    await sender.append("INBOX", ...numberedMessages(1));
    for (const idler of idlers) expect(await idler.response()).toBe(`* ${count} EXISTS`);
  }
});

test("sorting in steps gives the order of a plain sort, also among equals", async () => {
  const random = seededRandom();
  const output = new Output({ drained: async () => {} });
  const items = Array.from({ length: 5001 }, (_, at) => ({ at, key: random.below(300) }));
  const byKey = (one, other) => one.key - other.key;
  expect(await sortInSteps(output, items, byKey)).toEqual(items.toSorted(byKey));
});
