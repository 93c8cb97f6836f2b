// Several connections on one mailbox (RFC 2180).
import { expect, test } from "bun:test";
import { keepHouse } from "../../src/server/housekeeping.ts";
import { ImapClient, literal, numberedMessages, openInbox } from "../support/imap.ts";
import { seededRandom } from "../support/random.ts";
import { startTestServer } from "../support/server.ts";

test("IDLE tells of new mail, flags and expunges, and keeps what follows DONE", async () => {
  await using server = await startTestServer();
  using idling = await openInbox(server);
  using other = await ImapClient.logIn(server);
  await idling.dialog("C: a IDLE\nS: + …");
  await other.append("INBOX", ...numberedMessages(1));
  await idling.dialog("S: * 1 EXISTS\nS: * 1 RECENT");
  expect(await other.ok("SELECT INBOX")).toContain("* 0 RECENT");
  await other.ok("STORE 1 +FLAGS (\\Deleted)");
  await idling.dialog("S: * 1 FETCH (UID 1 FLAGS (\\Deleted \\Recent))");
  await other.ok("EXPUNGE");
  await idling.dialog("S: * 1 EXPUNGE\nS: * 0 RECENT");
  idling.wire.write("DONE\r\nb NOOP\r\n");
  await idling.dialog("S: a OK …\nS: b OK …");
});

test("an expunged message keeps its number, and can be read, until the client may be told", async () => {
  await using server = await startTestServer();
  using client = await openInbox(server, ...numberedMessages(3));
  using other = await openInbox(server);
  await other.ok("MOVE 2 Trash");
  await other.append("INBOX", ...numberedMessages(1));
  await client.dialog(`
    C: a FETCH 2 BODY[HEADER]
    S: * 2 FETCH (BODY[HEADER] {14}…Subject: 2…)
    S: * 4 EXISTS
    S: * 0 RECENT
    S: a OK …
    C: b STORE 2:3 +FLAGS (\\Seen)
    S: * 3 FETCH (FLAGS (\\Seen))
    S: b OK …
    C: c SEARCH SUBJECT 3
    S: * SEARCH 3
    S: c OK …
    C: d COPY 1:2 Archive
    S: * 2 EXPUNGE
    S: d NO [EXPUNGEISSUED] …
    C: e STATUS Archive (MESSAGES)
    S: * STATUS Archive (MESSAGES 0)
    S: e OK …
  `);
});

test("a session that sleeps through the purge is still told what went", async () => {
  await using server = await startTestServer();
  using client = await openInbox(server, ...numberedMessages(3));
  using other = await openInbox(server);
  await other.ok("MOVE 2 Trash");
  server.advanceClock(400 * 86_400_000);
  await keepHouse(server.running.parts);
  await client.dialog(`
    C: a FETCH 2:3 UID
    S: * 3 FETCH (UID 3)
    S: a NO [EXPUNGEISSUED] …
    C: b NOOP
    S: * 2 EXPUNGE
    S: b OK …
  `);
});

test("a silent STORE does not hide another session's change", async () => {
  await using server = await startTestServer();
  using client = await openInbox(server, ...numberedMessages(2));
  using other = await openInbox(server);
  await other.ok("STORE 1 +FLAGS (\\Flagged)");
  expect(await client.ok("STORE 1:2 +FLAGS.SILENT (\\Seen)")).toEqual([
    "* 1 FETCH (UID 1 FLAGS (\\Flagged \\Seen))",
  ]);
});

test("a session outlives the renaming of its mailbox, but not its deletion", async () => {
  await using server = await startTestServer();
  using client = await ImapClient.logIn(server);
  using other = await ImapClient.logIn(server);
  await client.ok("SELECT Archive");
  await other.ok("RENAME Archive Old");
  await other.append("Old", ...numberedMessages(1));
  expect(await client.ok("NOOP")).toContain("* 1 EXISTS");
  await other.ok("SELECT Old");
  expect(await other.ok("DELETE Old")).toEqual(["* OK [CLOSED] The mailbox is closed"]);
  await client.dialog(`
    C: a FETCH 1 BODY.PEEK[TEXT]
    S: * 1 FETCH (…Hello…)
    S: * BYE The selected mailbox is gone
    S: a OK …
  `);
  expect(await client.wire.closed()).toBe("");
});

/** Knows the mailbox only from untagged responses, as a mail program does. */
class Follower {
  messages: { uid?: string; flags?: string }[] = [];

  constructor(readonly client: ImapClient) {}

  async run(command: string) {
    for (const response of await this.client.send(command)) {
      const [, digits, kind] = /^\* (\d+) (\w+)/.exec(response) ?? [];
      const number = Number(digits);
      if (kind === "EXISTS") {
        expect(number).toBeGreaterThan(this.messages.length);
        while (this.messages.length < number) this.messages.push({});
      } else if (kind === "EXPUNGE") {
        expect(command).not.toMatch(/^(FETCH|STORE|SEARCH)/);
        expect(this.messages.splice(number - 1, 1)).toHaveLength(1);
      } else if (kind === "FETCH") {
        const message = this.messages[number - 1];
        const uid = /UID (\d+)/.exec(response)?.[1] ?? message.uid;
        expect(uid).toBe(message.uid ?? uid);
        message.uid = uid;
        message.flags = /FLAGS \((.*?)\)/
          .exec(response)?.[1]
          .replace(/ ?\\Recent/, "")
          .trim();
      }
    }
  }

  async learnNewMessages() {
    for (;;) {
      const index = this.messages.findIndex(({ uid }) => !uid);
      if (index < 0) return;
      await this.run(`FETCH ${index + 1} (UID FLAGS)`);
    }
  }
}

test("sessions that race each other end with the same picture", async () => {
  await using server = await startTestServer();
  const followers: Follower[] = [];
  for (let count = 0; count < 4; count++) followers.push(new Follower(await openInbox(server)));
  await Promise.all(
    followers.map(async (follower, seed) => {
      const random = seededRandom(seed + 1);
      for (let step = 0; step < 150; step++) {
        const number = 1 + random.below(follower.messages.length);
        const flag = random.pick(["\\Deleted", "\\Seen", "Work"]);
        const append = `APPEND INBOX ${literal("hi")}`;
        const store = `STORE ${number} ${random.pick(["+", "-", ""])}FLAGS (${flag})`;
        const others = ["EXPUNGE", "SEARCH ALL", `MOVE ${number} INBOX`, `COPY ${number} INBOX`];
        await follower.run(random.pick([append, append, store, store, store, ...others]));
        await follower.learnNewMessages();
      }
    }),
  );
  const fresh = new Follower(await ImapClient.logIn(server));
  await fresh.run("SELECT INBOX");
  for (const follower of [fresh, ...followers]) {
    await follower.run("NOOP");
    await follower.learnNewMessages();
    expect(follower.messages).toEqual(fresh.messages);
    follower.client[Symbol.dispose]();
  }
  expect(fresh.messages.length).toBeGreaterThan(10);
});
