import { expect, spyOn, test } from "bun:test";
import { readStoredTokens } from "../../src/junk/bayes.ts";
import { ImapClient, literal } from "../support/imap.ts";
import { parseMime } from "../support/mime.ts";
import { seededRandom } from "../support/random.ts";
import { startTestServer } from "../support/server.ts";
import { deliver, learned, lessons, letter, MINUTES, move, PILLS, train } from "./support.ts";

test("moves and copies teach once, the opposite move undoes it, and Trash teaches nothing", async () => {
  await using server = await startTestServer();
  using alice = await ImapClient.logIn(server);
  await alice.append("INBOX", letter(PILLS));
  await alice.ok("SELECT INBOX");
  await alice.ok("COPY 1 Junk");
  expect(await lessons(server)).toEqual({ junk: 1, good: 0 });
  await alice.ok("MOVE 1 Junk");
  await move(alice, "Junk", "Trash");
  await move(alice, "Trash", "Junk");
  await alice.ok('CREATE "Deleted Items"');
  await move(alice, "Junk", "Deleted Items");
  expect(await lessons(server)).toEqual({ junk: 1, good: 0 });
  await move(alice, "Deleted Items", "Junk");
  await move(alice, "Junk", "INBOX");
  expect(await lessons(server)).toEqual({ junk: 0, good: 1 });
});

test("the filter abstains below twenty of each kind, and follows a change of mind", async () => {
  await using server = await startTestServer();
  using alice = await ImapClient.logIn(server);
  await train(server, alice);
  await move(alice, "Junk", "Drafts");
  await learned(server);
  expect(await deliver(server, letter(PILLS))).toBe("INBOX: 0; good");
  await move(alice, "Archive", "Junk");
  await learned(server);
  expect(await deliver(server, letter(PILLS))).toBe("INBOX: 0; good; bayes=-30");
  expect(await deliver(server, letter(MINUTES))).toBe("Junk: 100; junk; bayes=+100");
});

test("nineteen of a kind are too few", async () => {
  await using server = await startTestServer();
  using alice = await ImapClient.logIn(server);
  await move(alice, "Junk", "Archive", MINUTES, 20);
  await move(alice, "INBOX", "Junk", PILLS, 19);
  await learned(server);
  expect(await deliver(server, letter(PILLS))).toBe("INBOX: 0; good");
});

test("a lesson that could not be learned is learned after a restart", async () => {
  await using server = await startTestServer();
  using alice = await ImapClient.logIn(server);
  spyOn(server.store.bodies, "read").mockRejectedValue(new Error("unreadable"));
  await move(alice, "INBOX", "Junk", PILLS, 3);
  await server.logged("cannot learn from a message", 3);
  await server.restart();
  expect(await lessons(server)).toEqual({ junk: 3, good: 0 });
});

test("mail that was read and kept stands in for good lessons", async () => {
  await using server = await startTestServer();
  using alice = await ImapClient.logIn(server);
  const keep = (flags: string) => alice.ok(`APPEND INBOX (${flags}) ${literal(letter(MINUTES))}`);
  for (const flags of ["\\Seen", "\\Seen", "", "\\Seen \\Deleted"]) await keep(flags);
  server.advanceClock(3 * 86_400_000);
  await keep("\\Seen");
  await move(alice, "Drafts", "Junk", PILLS, 5);
  expect(await lessons(server)).toEqual({ junk: 5, good: 2 });
});

test("rights to another user's folders teach neither filter", async () => {
  await using server = await startTestServer();
  using alice = await ImapClient.logIn(server);
  using bob = await ImapClient.logIn(server, "bob@example.org");
  await alice.ok("SETACL Junk bob@example.org lrswite");
  const shared = (await bob.ok('LIST "" "*alice*Junk"'))[0].match(/"?([^" ]+)"?$/)[1];
  await move(bob, "INBOX", shared, MINUTES, 2);
  await move(bob, shared, "INBOX");
  expect(await lessons(server)).toEqual({ junk: 0, good: 0 });
  expect(await lessons(server, "bob@example.org")).toEqual({ junk: 0, good: 0 });
});

test("a full token table loses its rarest tokens", async () => {
  await using server = await startTestServer();
  using alice = await ImapClient.logIn(server);
  spyOn(server.store.bodies, "read").mockRejectedValue(new Error("left to the test"));
  await move(alice, "INBOX", "Junk", PILLS, 3);
  const range = (from: number, length: number) => Array.from({ length }, (_, at) => from + at);
  const due = await server.store.read("listDueLessons", 0);
  const taught = due.map((lesson, at) => ({ ...lesson, tokens: [1, ...range(10 + 50 * at, 50)] }));
  await server.store.write("learnLessons", { lessons: taught, maxTokens: 100 });

  const accounts = [{ name: "alice@example.org", wantsTokens: true }];
  const [all] = await server.store.read("readJunkEvidence", { accounts, tokens: range(0, 200) });
  expect(all.knowledge.tokens).toHaveLength(90);
  expect(all.knowledge.tokens[0]).toEqual([3, 0]);
});

test("any message gives a bounded number of tokens from a bounded read", async () => {
  const random = seededRandom();
  const pieces = [
    "<a ",
    ">",
    "<!--",
    "=",
    "\r\n",
    " ",
    "http://",
    "--b\r\n\r\n",
    "\xe4\xb8\xad",
    "'",
  ];
  const types = ["text/html", "text/plain; charset=utf-16", "multipart/mixed; boundary=b"];
  for (let round = 0; round < 12; round++) {
    const text = Array.from({ length: 40_000 }, (_, at) => random.pick([...pieces, `w${at}`]));
    const bytes = Buffer.from(
      `Content-Type: ${random.pick(types)}\r\n\r\n${text.join("")}`,
      "latin1",
    );
    let bytesRead = 0;
    const read = async (_: unknown, start: number, end: number) => {
      bytesRead += end - start;
      return bytes.subarray(start, end);
    };
    const structure = JSON.stringify(parseMime(bytes));
    expect((await readStoredTokens({ read }, { structure })).length).toBeWithin(1, 2001);
    expect(bytesRead).toBeLessThanOrEqual(96 * 1024);
  }
});

function tokensOf(message: string) {
  const bytes = Buffer.from(message);
  const read = async (_, start, end) => bytes.subarray(start, end);
  return readStoredTokens({ read }, { structure: JSON.stringify(parseMime(bytes)) });
}

test("tokens come from 32 KB of the header, and from 20 parts", async () => {
  const header = (lines) => `${`X: ${"a".repeat(1019)}\r\n`.repeat(lines)}Subject: word\r\n\r\n`;
  const parts = (count) =>
    `Content-Type: multipart/mixed; boundary=b\r\n\r\n${"--b\r\n\r\n\r\n".repeat(count)}--b\r\n\r\nword`;
  expect((await tokensOf(header(31))).length).toBeGreaterThan((await tokensOf(header(32))).length);
  expect((await tokensOf(parts(19))).length).toBeGreaterThan((await tokensOf(parts(20))).length);
});

test("a message gives the tokens that the first release learned from it", async () => {
  const html = `<head><title>Title</title></head><p class="a">Gr&uuml;<b>&szlig;e</b> so&shy;ft<code>CODE</code>
    <a href="https://shop.example/buy">link</a><blockquote>quoted</blockquote><!-- comment -->`;
  const tokens = await tokensOf(`Subject: Hello\r\nContent-Type: text/html\r\n\r\n${html}`);
  expect([tokens.length, Bun.hash.crc32(tokens.sort().join())]).toEqual([25, 2509439779]);
});
