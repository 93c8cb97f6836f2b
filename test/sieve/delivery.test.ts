import { expect, spyOn, test } from "bun:test";
import { MimeParser } from "../../src/message/mime.ts";
import { StoreError } from "../../src/store/errors.ts";
import { startDns } from "../support/dns.ts";
import { ImapClient } from "../support/imap.ts";
import { readMailbox, waitForMail } from "../support/mailbox.ts";
import { startMx } from "../support/mx.ts";
import { runPillarbox } from "../support/process.ts";
import { startTestServer, type TestServer } from "../support/server.ts";
import { type Mail, sendMail } from "../support/smtp.ts";
import { eventually } from "../support/wait.ts";
import { activate, message } from "./support.ts";

const BOB = "bob@example.org";
const DAY_MS = 86_400_000;

/** A server whose outgoing mail all arrives at `mx`. */
async function start(toml = "", files = {}) {
  const stack = new AsyncDisposableStack();
  const dns = stack.use(await startDns({ "forged.example": { TXT: ["v=spf1 ~all"] } }));
  const mx = stack.use(await startMx());
  const server = stack.use(await startTestServer(dns.toml + mx.toml + toml, files));
  const send = (mail: Mail = {}) =>
    sendMail(server.port("smtp"), { from: "carol@example.net", content: message(), ...mail });
  return { server, mx, send, [Symbol.asyncDispose]: () => stack.disposeAsync() };
}

function drained({ store }: TestServer) {
  return eventually(async () => (await store.read("listQueue", { limit: 1 })).length === 0);
}

test("a script reads the structure that was stored on arrival", async () => {
  await using rig = await start();
  await activate(rig.server, 'if body :contains "Hello" { fileinto "Archive"; }');
  using parse = spyOn(MimeParser.prototype, "end");
  await rig.send();
  expect(await readMailbox(rig.server, { folder: "Archive" })).toHaveLength(1);
  expect(parse).toHaveBeenCalledTimes(1);
});

test("a script files with flags, makes folders, and edits only its own user's copy", async () => {
  await using rig = await start();
  const { server, send } = rig;
  await activate(
    server,
    `fileinto :specialuse "\\\\Archive" "Other";
     deleteheader "subject"; addheader "Subject" "Changed";
     fileinto :create :flags ["\\\\Seen", "work"] "Lists/Work";`,
  );
  const body = "A long line of text.\r\n".repeat(10_000);
  expect(await send({ to: ["alice@example.org", BOB], content: message([], body) })).toStartWith(
    "250",
  );

  const [edited] = await readMailbox(server, { folder: "Lists/Work" });
  expect(edited.match(/^(Subject|Return-Path): .*/gm)).toEqual([
    "Subject: Changed",
    "Return-Path: <carol@example.net>",
  ]);
  expect(edited).toEndWith(`\r\n\r\n${body}`);
  expect((await readMailbox(server, { folder: "Archive" }))[0]).toContain("Subject: Hello");
  expect((await readMailbox(server, { user: BOB }))[0]).toContain("Subject: Hello");
  expect(await readMailbox(server)).toEqual([]);
  const imap = await ImapClient.logIn(server);
  using _ = imap.wire;
  await imap.ok("EXAMINE Lists/Work");
  expect((await imap.ok("FETCH 1 (FLAGS ENVELOPE)")).join()).toMatch(/\\Seen .*work.*"Changed"/);

  const id = /MAILBOXID \((\w+)\)/.exec(
    (await imap.ok("STATUS Lists/Work (MAILBOXID)")).join(),
  )?.[1];
  await activate(server, `if mailboxidexists "${id}" { fileinto :mailboxid "${id}" "Gone"; }`);
  await send();
  await activate(server, 'fileinto "INBOX.Lists.Work";');
  await send();
  expect(await readMailbox(server, { folder: "Lists/Work" })).toHaveLength(3);
});

test("a missing folder or an error keeps the message, which says why", async () => {
  await using rig = await start();
  const { server, send } = rig;
  await activate(server, '\nfileinto "Nowhere";');
  await send();
  await activate(server, 'discard; error "Gave up";');
  await send();
  await activate(server, `addflag "\\\\Seen ${"k".repeat(200)}";`);
  await send();
  await activate(server, 'redirect "nobody@example.org";');
  await send();
  const [first, second, third, fourth] = await readMailbox(server);
  expect(first).toContain(
    'X-Sieve-Error: main:2: cannot file into "Nowhere": there is no such folder',
  );
  expect(second).toContain("X-Sieve-Error: main:1: Gave up");
  expect(third).toContain("Hello.");
  expect(fourth).toContain("cannot redirect to nobody@example.org");
  const [logged] = await server.logged("sieve error", 2);
  await eventually(async () => {
    const { stdout } = await runPillarbox([
      "trace",
      String(logged.queue_id),
      "-c",
      server.configPath,
    ]);
    return stdout.includes("Nowhere") && stdout.includes("store in INBOX");
  });
});

test("the admin's scripts run around the user's, with a default for those who have none", async () => {
  const toml =
    '[sieve]\nbefore = "b.sieve"\nafter = "a.sieve"\ndefault = "d.sieve"\nglobal_dir = "global"';
  await using rig = await start(toml, {
    "b.sieve": '\ufeffif header "subject" "Blocked" { discard; }\r\n',
    "a.sieve": 'require "fileinto"; fileinto "Archive";',
    "d.sieve": 'require "include"; include :global "bin";',
    "global/bin.sieve": 'require "fileinto"; fileinto "Trash";',
  });
  const { server, send } = rig;
  await activate(server, 'fileinto :copy "Drafts"; keep;');
  const to = ["alice@example.org", BOB];
  await send({ to, content: message(["Subject: Blocked"]) });
  await send({ to });
  const counts = async (user: string) => {
    const folders = ["INBOX", "Drafts", "Archive", "Trash"];
    return Promise.all(
      folders.map(async (folder) => (await readMailbox(server, { user, folder })).length),
    );
  };
  expect(await counts("alice@example.org")).toEqual([0, 1, 1, 0]);
  expect(await counts(BOB)).toEqual([0, 0, 0, 1]);

  await Bun.write(server.folder.join("a.sieve"), '\nfileinto "A";');
  await expect(server.reload(toml)).rejects.toThrow("a.sieve:2: fileinto needs");
});

test("user+detail goes to a folder that exists and has no special use", async () => {
  await using rig = await start("[sieve]\ndetail_folders = true");
  const { server, send } = rig;
  const imap = await ImapClient.logIn(server);
  using _ = imap.wire;
  await imap.ok("CREATE Shop");
  for (const detail of ["shop", "unknown", "Sent"]) {
    await send({ to: `alice+${detail}@example.org` });
  }
  expect(await readMailbox(server, { folder: "Shop" })).toHaveLength(1);
  expect(await readMailbox(server)).toHaveLength(2);
});

test("while no script changes, a delivery reads none from the store", async () => {
  await using rig = await start();
  const { server, send } = rig;
  await activate(server, "keep;", BOB);
  await send({ to: ["alice@example.org", BOB] });
  const read = spyOn(server.store, "read");
  await send({ to: ["alice@example.org", BOB] });
  expect(read.mock.calls.filter(([name]) => /Script|Mailboxes/.test(name))).toEqual([]);
});

test("a redirect goes out with SRS and no signature, and a loop ends in a mailbox", async () => {
  await using rig = await start();
  const { server, mx, send } = rig;
  await activate(server, 'redirect "dave@example.com";');
  await send();
  const [sent] = await mx.received();
  expect(sent.mail).toMatch(/^MAIL FROM:<SRS0=.*=example\.net=carol@example\.org>/);
  expect(sent.content).toContain("X-Sieve-Redirected-From: alice@example.org\r\n");
  expect(sent.content).toEndWith(message());
  expect(sent.content).not.toMatch(/^(DKIM-Signature|Return-Path):/m);
  expect(await readMailbox(server)).toEqual([]);

  await activate(
    server,
    `deleteheader "X-Sieve-Redirected-From"; addheader "X-A" "b"; redirect "${BOB}";`,
  );
  await activate(server, 'redirect "alice@example.org";', BOB);
  await send();
  const [kept] = await waitForMail(server);
  expect(kept.match(/^(X-Sieve-Redirected-From|Return-Path)/gm)).toHaveLength(3);
  await drained(server);
});

test("messages that arrive together cause one vacation reply, until its days are over", async () => {
  await using rig = await start();
  const { server, mx, send } = rig;
  await activate(server, 'vacation :days 2 "Bin weg. Grüße";');
  const content = message(["Message-ID: <1@example.net>"]);
  await Promise.all(Array.from({ length: 6 }, () => send({ content })));
  await drained(server);
  await server.restart();
  await send();
  await drained(server);
  expect(await server.logged("mail queued")).toHaveLength(1);
  const [reply] = await mx.received();
  expect(reply.mail).toStartWith("MAIL FROM:<>");
  for (const text of [
    "Subject: Auto: Hello",
    "In-Reply-To: <1@example.net>",
    "Auto-Submitted: auto-replied",
    "DKIM-Signature",
  ]) {
    expect(reply.content).toContain(text);
  }
  expect(await readMailbox(server)).toHaveLength(7);

  server.advanceClock(2 * DAY_MS + 1000);
  await send();
  expect(await server.logged("mail queued", 2)).toHaveLength(2);
});

test("mail that a script writes in another user's name leaves in its own user's", async () => {
  await using rig = await start();
  const { server, mx, send } = rig;
  await activate(server, `notify :from "${BOB}" "mailto:dave@example.com?subject=New";`);
  await send();
  const [notice] = await mx.received();
  expect(notice.mail).toStartWith("MAIL FROM:<alice@example.org>");
  expect(notice.content).toContain("Subject: New");
  expect(notice.content).toContain("From: <alice@example.org>");
  expect(notice.content).not.toContain(BOB);
});

test("a commit that fails leaves nothing behind, so the next try is no duplicate", async () => {
  await using rig = await start();
  const { server, mx, send } = rig;
  await activate(
    server,
    'if duplicate { discard; stop; } redirect :copy "dave@example.com"; vacation "Away";',
  );
  const content = message(["Message-ID: <1@example.net>"]);
  const write = server.store.write.bind(server.store);
  const failing = spyOn(server.store, "write").mockImplementation((name, input) =>
    name === "enqueue" ? Promise.reject(new StoreError("unavailable", "test")) : write(name, input),
  );
  expect(await send({ content })).toStartWith("4");
  failing.mockRestore();
  expect(await send({ content })).toStartWith("250");
  expect(await send({ content })).toStartWith("250");
  await drained(server);
  expect(await readMailbox(server)).toHaveLength(1);
  expect(mx.messages.flatMap(({ to }) => to).sort()).toEqual([
    "carol@example.net",
    "dave@example.com",
  ]);
});

test("a delivery from the queue commits the same, once", async () => {
  await using rig = await start();
  const { server, mx, send } = rig;
  await activate(server, 'addheader "X-A" "b"; fileinto "Archive"; redirect "dave@example.com";');
  // A receipt is owed, so what was decided on arrival is dropped.
  await send({ rcptParameters: "NOTIFY=SUCCESS" });
  await mx.received(2);
  await drained(server);
  expect(mx.messages.flatMap(({ to }) => to).sort()).toEqual([
    "carol@example.net",
    "dave@example.com",
  ]);
  expect(await readMailbox(server, { folder: "Archive" })).toEqual([
    expect.stringContaining("X-A: b"),
  ]);
});

test("a reject answers DATA if it can, and never reports to a sender who may be forged", async () => {
  await using rig = await start();
  const { server, mx, send } = rig;
  await activate(server, "reject text:\nNö,\nthanks.\n.\n;");
  expect(await send()).toBe("550 5.7.1 No, thanks.");

  const to = ["alice@example.org", BOB];
  expect(await send({ to, from: "x@forged.example" })).toStartWith("250");
  expect(await send({ to })).toStartWith("250");
  await mx.received();
  await drained(server);
  expect(mx.messages).toMatchObject([
    { to: ["carol@example.net"], content: expect.stringContaining("No, thanks.") },
  ]);
  expect(await readMailbox(server)).toEqual([]);
  expect(await readMailbox(server, { user: BOB })).toHaveLength(2);
});
