import { expect, spyOn, test } from "bun:test";
import { indexBatch } from "../../src/mailbox/search/indexer.ts";
import { purgeExpunged } from "../../src/store/reclaim-space.ts";
import { queryStore } from "../support/engine.ts";
import { generateMessage, WORDS } from "../support/generated-mail.ts";
import { type ImapClient, lines, literal, numberedMessages, openInbox } from "../support/imap.ts";
import { runPillarbox } from "../support/process.ts";
import { seededRandom } from "../support/random.ts";
import { startTestServer, type TestServer } from "../support/server.ts";
import { sendMail } from "../support/smtp.ts";
import { utf8 } from "../support/wire.ts";

const indexAll = (server: TestServer) => indexBatch(server.store, 0);

async function countSignatures(server: TestServer) {
  return (await queryStore(server, "SELECT email_id FROM search_signatures")).length;
}

/** Makes the index say that no message holds anything. */
function spoilIndex(server: TestServer, count: number) {
  const bits = new Uint8Array(1);
  const signatures = Array.from({ length: count }, (_, at) => ({ emailId: at + 1, bits }));
  return server.store.write("saveSignatures", signatures);
}

async function answers(client: ImapClient, searches: string[]) {
  const found: string[] = [];
  for (const keys of searches) found.push(`${keys} ${await client.ok(`SEARCH ${keys}`)}`);
  return found;
}

test("results are the same with no index, with part of one and with all of it", async () => {
  const random = seededRandom();
  const generate = () => Array.from({ length: 14 }, (_, at) => generateMessage(random, at, true));
  const fragment = () => {
    const text = random.pick([
      `${random.pick(WORDS)} ${random.pick(WORDS)}`,
      random.pick(WORDS).toUpperCase(),
      random.pick([
        "Stone <bob@ex",
        "dörte",
        "Eve <eve",
        "report.pdf",
        "Subject: only",
        "Return-P",
      ]),
    ]);
    return literal(utf8(text.slice(random.below(3), text.length - random.below(2))));
  };
  const names = ["BODY", "TEXT", "SUBJECT", "FROM", "TO", "CC", "HEADER X-Note", "HEADER To"];
  const key = (): string =>
    random.pick([
      () => `NOT ${key()}`,
      () => `OR ${key()} ${key()}`,
      () => `(${random.pick(["3:25", "UID 1:9,12:*", "ALL"])} ${key()})`,
      ...names.map((name) => () => `${name} ${fragment()}`),
    ])();
  const searches = Array.from({ length: 150 }, () => `${key()}${random.pick(["", ` ${key()}`])}`);

  await using server = await startTestServer();
  await sendMail(server.port("smtp"), { from: "far@example.net", to: "alice@example.org" });
  using client = await openInbox(server, ...generate(), ...generate());
  const exact = await answers(client, searches);
  expect(await countSignatures(server)).toBe(0);
  expect(exact.filter((answer) => /\d$/.test(answer)).length).toBeGreaterThan(20);
  await indexBatch(server.store, 15);
  expect(await countSignatures(server)).toBe(14);
  expect(await answers(client, searches)).toEqual(exact);
  await indexAll(server);
  expect(await countSignatures(server)).toBe(29);
  expect(await answers(client, searches)).toEqual(exact);
});

test("large bodies, and messages that another session expunged, are found", async () => {
  await using server = await startTestServer();
  const random = seededRandom();
  const noise = Buffer.from(Array.from({ length: 400_000 }, () => random.below(256)));
  const head = lines("Subject: large", "");
  using client = await openInbox(
    server,
    `${head}${" ".repeat(3 * 65536 - 3)}straddle`,
    `${head}${noise.toString("base64")} straddle`,
    ...numberedMessages(8),
  );
  await indexAll(server);
  using other = await openInbox(server);
  await other.ok("STORE 1 +FLAGS \\Deleted");
  expect(await other.ok("SEARCH BODY straddle")).toEqual(["* SEARCH 1 2"]);
  await other.ok("EXPUNGE");
  expect(await client.ok("SEARCH BODY straddle")).toEqual(["* SEARCH 1 2"]);
});

test("the server indexes by itself, and a purge takes entries away", async () => {
  await using server = await startTestServer();
  using client = await openInbox(server, ...numberedMessages(32));
  await server.logged("the search index is up to date");
  expect(await countSignatures(server)).toBe(32);

  await client.ok("STORE 1:30 +FLAGS.SILENT \\Deleted");
  await client.ok("EXPUNGE");
  await purgeExpunged(server.store, Number.MAX_SAFE_INTEGER);
  expect(await countSignatures(server)).toBe(2);
});

test("search rebuild mends a damaged index beside a running server", async () => {
  await using server = await startTestServer();
  using client = await openInbox(server, ...numberedMessages(10));
  await spoilIndex(server, 10);
  expect(await client.ok("SEARCH RETURN (COUNT) BODY hello")).toEqual([
    '* ESEARCH (TAG "a") COUNT 0',
  ]);
  expect(await runPillarbox(["search", "rebuild", "-c", server.configPath])).toEqual({
    code: 0,
    stdout: "Indexed 10 messages.\n",
    stderr: "",
  });
  expect(await client.ok("SEARCH RETURN (COUNT) BODY hello")).toEqual([
    '* ESEARCH (TAG "a") COUNT 10',
  ]);
});

test("a message that could not be read when it was indexed is still found", async () => {
  await using server = await startTestServer();
  using client = await openInbox(
    server,
    lines("", `${" ".repeat(200_000)}needle`),
    ...numberedMessages(8),
  );
  {
    using _ = spyOn(server.store.bodies.storage, "open").mockRejectedValue(new Error("EIO"));
    expect(await indexAll(server)).toMatchObject({ count: 9, unreadable: 1 });
  }
  expect(await client.ok("SEARCH BODY needle")).toEqual(["* SEARCH 1"]);
});
