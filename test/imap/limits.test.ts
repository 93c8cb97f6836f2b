import { expect, test } from "bun:test";
import { AFTER_LOGIN, BEFORE_LOGIN } from "../../src/imap/limits.ts";
import { queryStore } from "../support/engine.ts";
import { ImapClient, lines, openInbox } from "../support/imap.ts";
import { startTestServer } from "../support/server.ts";

function shortenSilence(limits: { idleMs: number }) {
  const { idleMs } = limits;
  limits.idleMs = 100;
  return { [Symbol.dispose]: () => Object.assign(limits, { idleMs }) };
}

test("silence ends a connection before login, also within a literal", async () => {
  await using server = await startTestServer();
  using user = await ImapClient.logIn(server);
  using _ = shortenSilence(BEFORE_LOGIN);
  for (const sent of ["", "a LOGIN {5+}\r\nal"]) {
    using client = await ImapClient.connect(server);
    client.wire.write(sent);
    expect(await client.wire.closed()).toBe("* BYE Idle for too long\r\n");
  }
  await user.ok("NOOP");
});

test("silence ends a connection after login", async () => {
  await using server = await startTestServer();
  using _ = shortenSilence(AFTER_LOGIN);
  using client = await ImapClient.logIn(server);
  expect(await client.wire.closed()).toBe("* BYE Idle for too long\r\n");
});

test("IDLE is kept alive, and ends after a day", async () => {
  await using server = await startTestServer();
  using client = await openInbox(server);
  await client.dialog("C: a IDLE\nS: + …");
  const wakeAfter = (hours: number) => {
    server.advanceClock(hours * 3_600_000);
    server.store.events.publishAll();
  };
  wakeAfter(23);
  await client.dialog("S: * OK Still here");
  wakeAfter(1);
  expect(await client.wire.closed()).toBe("* BYE Idle for too long\r\n");
});

test("an account has at most 10,000 mailboxes", async () => {
  await using server = await startTestServer();
  using client = await ImapClient.logIn(server);
  const missing = 9999 - (await client.ok('LIST "" *')).length;
  await queryStore(
    server,
    `WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ${missing})
    INSERT INTO mailboxes (account_id, name, uid_validity) SELECT id, i, i FROM n, accounts`,
  );
  await client.ok("CREATE Last");
  expect((await client.send("CREATE More"))[0]).toStartWith("NO [LIMIT]");
  expect(await client.ok('LIST "" *')).toHaveLength(10_000);
});

test("huge address fields, also in attached messages, make a small structure", async () => {
  await using server = await startTestServer();
  const to = `To: ${"a@b,".repeat(3000)}`;
  const attached = lines("--b", "Content-Type: message/rfc822", "", to, "", "");
  const message = lines(to, to, "Cc: c@d", "Content-Type: multipart/mixed; boundary=b", "");
  using client = await openInbox(server, message + attached.repeat(50));
  const [envelope] = await client.ok("FETCH 1 ENVELOPE");
  expect(envelope.match(/"a" "b"/g)).toHaveLength(2000);
  expect(envelope).toContain('"c" "d"');
  const [structure] = await client.ok("FETCH 1 BODYSTRUCTURE");
  expect(structure.match(/"a" "b"/g)).toHaveLength(9999);
});

test("the lists and strings of a command are taken up to their limits, and no further", async () => {
  await using server = await startTestServer();
  using client = await openInbox(server, "A: b\r\n");
  const times = (count: number, text: string) => Array(count).fill(text).join(" ");
  const commands: [number, (count: number) => string][] = [
    [200, (count) => `FETCH 1 (${times(count, "UID")})`],
    [100, (count) => `LIST "" (${times(count, "x")})`],
    [100, (count) => `NOTIFY SET ${times(count, "(PERSONAL NONE)")}`],
    [1000, (count) => `STATUS INBOX (${times(count, "UIDNEXT")})`],
    [8192, (count) => `SEARCH BODY ${"x".repeat(count)}`],
    [250, (count) => `SEARCH ${times(count - 1, "NOT")} ALL`],
    [255, (count) => `GETMETADATA INBOX ${"/private/".padEnd(count, "x")}`],
    [65_536, (count) => `SETMETADATA INBOX (/private/a "${"x".repeat(count)}")`],
  ];
  for (const [limit, command] of commands) {
    await client.ok(command(limit));
    expect((await client.send(command(limit + 1))).at(-1), command(1)).toMatch(/^(NO|BAD) /);
  }
});

test("a session keeps 20 searches up to date", async () => {
  await using server = await startTestServer();
  using client = await openInbox(server);
  for (let tag = 1; tag <= 20; tag++) {
    await client.dialog(`C: ${tag} SEARCH RETURN (UPDATE) ALL\nS: * ESEARCH …\nS: ${tag} OK …`);
  }
  expect((await client.ok("SEARCH RETURN (UPDATE) ALL")).at(-1)).toStartWith("* NO [NOUPDATE");
});

test("20 bad commands in a row end a session", async () => {
  await using server = await startTestServer();
  using client = await ImapClient.logIn(server);
  client.wire.write(`${"a BOGUS\r\n".repeat(19)}a NOOP\r\n${"a BOGUS\r\n".repeat(21)}a LOGOUT\r\n`);
  expect(await client.wire.closed()).toMatch(
    /^(a BAD .*\r\n){19}a OK .*\r\n(a BAD .*\r\n){20}\* BYE Too many bad/,
  );
});
