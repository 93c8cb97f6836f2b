import { expect, spyOn, test } from "bun:test";
import { mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { Input } from "../../src/cli/sendmail/message.ts";
import { parseOptions } from "../../src/cli/sendmail/options.ts";
import { readMailbox, waitForMail } from "../support/mailbox.ts";
import { startMx } from "../support/mx.ts";
import { runPillarbox } from "../support/process.ts";
import { startTestServer } from "../support/server.ts";
import { eventually } from "../support/wait.ts";

const bob = { user: "bob@example.org" };
const sendmail = (server, flags: string, input = "Subject: Hi\n\nHi.\n") =>
  runPillarbox(["sendmail", "-C", server.configPath, ...flags.split(" ")], { input });
const dropped = (server) =>
  readdirSync(server.folder.join("drop")).filter((name) => name !== "max_message_size");
const emptied = (server) => eventually(() => dropped(server).length === 0);

test("the flags of cron, PHP, mutt and git are understood", () => {
  const parse = (line: string) => parseOptions(line.split(" "));
  expect(parse("-FCronDaemon -i -B8BITMIME -oem root")).toEqual({
    mode: "send",
    fullName: "CronDaemon",
    keepsDots: true,
    recipients: ["root"],
  });
  expect(parse("-ti -fa@b.example")).toMatchObject({ readsHeader: true, sender: "a@b.example" });
  expect(parse("-oi -N failure,delay -R hdrs -- -f")).toMatchObject({
    notify: ["FAILURE", "DELAY"],
    ret: "HDRS",
    recipients: ["-f"],
  });
  expect(parse("-qRexample.net")).toMatchObject({ mode: "flush", flushSite: "example.net" });
  for (const line of ["-f", "-z", "-bd", "-N sometimes", "-XVab"]) {
    expect(() => parse(line)).toThrow("sendmail: ");
  }
});

test("the message does not depend on where the input is split", async () => {
  const text = "a\r\n..b\n\n.\r\nafter";
  const expected = {
    keep: "a\r\n..b\r\n\r\n.\r\nafter\r\n",
    end: "a\r\n..b\r\n\r\n",
    smtp: "a\r\n.b\r\n\r\n",
  };
  for (let at = 0; at <= text.length; at++) {
    for (const [dots, message] of Object.entries(expected)) {
      const input = new Input(
        [text.slice(0, at), text.slice(at)].map((one) => Buffer.from(one)).values(),
      );
      expect(Buffer.concat(await Array.fromAsync(input.message(dots))).toString()).toBe(message);
    }
  }
});

test("cron's bare names get the domain, and the owner's uid is recorded", async () => {
  await using server = await startTestServer('aliases."root@example.org" = "alice@example.org"');
  const input = "From: root (Cron Daemon)\nTo: root\nSubject: Cron\n\n.\nno line end";
  expect(await sendmail(server, "-FCronDaemon -i -B8BITMIME -oem -froot root", input)).toEqual({
    code: 0,
    stdout: "",
    stderr: "",
  });
  const [mail] = await waitForMail(server);
  expect(mail).toStartWith("Return-Path: <root@example.org>");
  expect(mail).toContain(`from userid ${process.getuid()})`);
  expect(mail).toContain("From: Cron Daemon <root@example.org>\r\nTo: root@example.org\r\n");
  expect(mail).toMatch(/Date: .*Message-ID: .*\r\n\r\n\.\r\nno line end\r\n$/s);
});

test("-t with only To, Bcc and Subject is sent while the server is down", async () => {
  await using server = await startTestServer();
  await server.running.stop(0);
  const input = "To: alice\nBcc: Bob <bob@example.org>\nSubject: Hi\n\nHi.\n.\nunread\n";
  expect((await sendmail(server, "-t -f www -F Jörg", input)).code).toBe(0);
  expect((await sendmail(server, "-bp")).stderr).toContain("1 message");
  await server.restart();
  const [mail] = await waitForMail(server, 1, bob);
  expect(mail).toContain("From: =?utf-8?b?SsO2cmc=?= <www@example.org>");
  expect(mail).not.toMatch(/Bcc|unread/);
  expect(await readMailbox(server)).toHaveLength(1);
});

test("a file that outlives its commit is not taken again", async () => {
  await using server = await startTestServer();
  await server.running.stop(0);
  await sendmail(server, "-f bob alice nobody");
  const path = server.folder.join("drop", dropped(server)[0]);
  const bytes = readFileSync(path);
  // As after a crash: the commits are there, the removal is not.
  const { write } = Object.getPrototypeOf(server.store);
  using _ = spyOn(Object.getPrototypeOf(server.store), "write").mockImplementation(
    function (name, input) {
      return name === "forgetReceipts" ? Promise.resolve() : write.call(this, name, input);
    },
  );
  await server.restart();
  await emptied(server);
  await server.running.stop(0);
  writeFileSync(path, bytes);
  await server.restart();
  await emptied(server);
  expect(await readMailbox(server)).toHaveLength(1);
  expect(await readMailbox(server, bob)).toEqual([expect.stringMatching(/nobody@.*5\.1\.1/s)]);
});

test("refused mail whose sender has no mailbox goes to the postmaster, whole", async () => {
  await using server = await startTestServer();
  await sendmail(server, "-f root root", "Subject: Cron\n\nThe disk is failing.\n");
  expect((await waitForMail(server))[0]).toMatch(/Postmaster copy.*The disk is failing/s);
});

test("a recipient refused for now waits in the folder, and the others get one copy", async () => {
  await using server = await startTestServer("queue.soft_bounce = true");
  await sendmail(server, "-f alice alice carol");
  await waitForMail(server);
  expect(dropped(server)).toHaveLength(1);
  await server.reload('aliases."carol@example.org" = "bob@example.org"');
  await emptied(server);
  expect(await readMailbox(server, bob)).toHaveLength(1);
  expect(await readMailbox(server)).toHaveLength(1);
});

test("bad input is refused at once, and leaves nothing", async () => {
  await using server = await startTestServer('smtp.max_message_size = "64KB"');
  expect((await sendmail(server, "-i")).code).toBe(64);
  expect((await sendmail(server, "-t")).code).toBe(65);
  expect((await sendmail(server, "a@@b")).stderr).toContain("bad address");
  const large = await sendmail(server, "alice", "\nline\n".repeat(20_000));
  expect(large).toMatchObject({ code: 65, stderr: expect.stringContaining("65536 bytes") });
  expect(dropped(server)).toEqual([]);
  const lost = await sendmail({ configPath: server.folder.join("no/config.toml") }, "alice");
  expect(lost).toMatchObject({ code: 75, stderr: expect.stringContaining("no/drop") });
});

test("links, FIFOs, folders and foreign files are removed unread; a huge one bounces", async () => {
  await using server = await startTestServer('smtp.max_message_size = "64KB"');
  await server.running.stop(0);
  const names = Array.from({ length: 5 }, () => `${crypto.randomUUID()}.mail`);
  const [link, fifo, folder, foreign, huge] = names.map((name) => server.folder.join("drop", name));
  const file = (name) =>
    `${JSON.stringify({ name, sender: "bob", login: "bob", recipients: ["alice"] })}\nA: b\r\n\r\n`;
  writeFileSync(server.folder.join("secret"), file(names[0]));
  symlinkSync(server.folder.join("secret"), link);
  Bun.spawnSync(["mkfifo", fifo]);
  mkdirSync(folder);
  writeFileSync(foreign, file("another.mail"));
  writeFileSync(huge, file(names[4]));
  Bun.spawnSync(["truncate", "-s", "100G", huge]);
  await server.restart();
  await emptied(server);
  expect(await readMailbox(server)).toEqual([]);
  expect(await readMailbox(server, bob)).toEqual([expect.stringContaining("Status: 5.3.4")]);
  expect(readFileSync(server.folder.join("secret"), "utf8")).toBe(file(names[0]));
});

test("-bs speaks SMTP, and drops no message that was cut short", async () => {
  await using server = await startTestServer();
  const mail =
    "MAIL FROM:<bob>\r\nRCPT TO:<alice@example.org>\r\nDATA\r\nSubject: x\r\n\r\n..dot\r\n";
  const { stdout, code } = await sendmail(server, "-bs", `HELO x\r\nDATA\r\n${mail}.\r\n${mail}`);
  expect(stdout.match(/^\d+/gm).join(" ")).toBe("220 250 503 250 250 354 250 250 250 354");
  expect(code).toBe(75);
  await emptied(server);
  expect(await readMailbox(server)).toEqual([expect.stringMatching(/\r\n\.dot\r\n$/)]);
});

test("-bv reports the routes, and -XV and -N reach the next server", async () => {
  using mx = await startMx();
  await using server = await startTestServer(
    `aliases."team@example.org" = "x@example.net"\n${mx.toml}`,
  );
  await sendmail(server, "-bv -f alice team nobody");
  expect((await waitForMail(server))[0]).toMatch(/to <x@example.net> by smtp.*undeliverable: 550/s);
  await sendmail(server, "-XV -N never -f alice a@example.net b@example.net");
  await mx.received(2);
  expect(mx.messages.map(({ mail }) => /<(.*)>/.exec(mail)[1]).sort()).toEqual([
    "alice+a=example.net@example.org",
    "alice+b=example.net@example.org",
  ]);
  expect(mx.messages[0].rcpts[0]).toContain("NOTIFY=NEVER");
});
