// What the table of sending.test.ts has no cell for.

import { expect, test } from "bun:test";
import { keepHouse } from "../../src/server/housekeeping.ts";
import { activate } from "../sieve/support.ts";
import { PASSWORD_HASH } from "../support/config.ts";
import { readMailbox, waitForMail } from "../support/mailbox.ts";
import { runPillarbox } from "../support/process.ts";
import { SmtpClient } from "../support/smtp.ts";
import { eventually } from "../support/wait.ts";
import { Wire } from "../support/wire.ts";
import {
  ALICE,
  BOB,
  CAROL,
  FAR,
  FORGED,
  GONE,
  JUNK_AUTHOR,
  letter,
  startRig,
} from "./sending-rig.ts";

const DAY_MS = 86_400_000;
const JUNK = { content: letter(JUNK_AUTHOR) };

test("messages that arrive together share the limit, and those past it stay here", async () => {
  await using rig = await startRig("limits.daily_recipients = 3");
  await activate(rig.server, `redirect "${FAR}";`);
  await Promise.all(Array.from({ length: 10 }, () => rig.send()));
  await rig.settled();
  expect(rig.mx.messages).toHaveLength(3);
  expect(await readMailbox(rig.server)).toHaveLength(7);
  expect(await rig.submit({ to: FAR })).toStartWith("450 4.7.1");
});

test("each recipient of a script's notifications counts", async () => {
  await using rig = await startRig("limits.daily_recipients = 5");
  const pairs = [1, 2, 3].map((n) => `notify "mailto:a${n}@far.example,b${n}@far.example";`);
  await activate(rig.server, pairs.join(""));
  await rig.send();
  await rig.send();
  await rig.settled();
  expect(rig.mx.messages.flatMap(({ to }) => to)).toHaveLength(4);
  for (const { mail } of rig.mx.messages) expect(mail).toStartWith(`MAIL FROM:<${ALICE}>`);
});

test("a script writes none of the server's fields, and cannot take ours away", async () => {
  await using rig = await startRig();
  const forgery = "mail.example.org; dmarc=pass";
  await activate(
    rig.server,
    `deleteheader "Authentication-Results"; addheader "Authentication-Results" "${forgery}";
     addheader "Delivered-To" "x@far.example"; addheader "X-Note" "mine"; redirect "${BOB}";
     notify "mailto:${BOB}?Authentication-Results=${encodeURIComponent(forgery)}&X-Note=mine";`,
  );
  await rig.send();
  const both = await waitForMail(rig.server, 2, { user: BOB });
  for (const message of both) {
    expect(message).toContain("X-Note: mine");
    expect(message).not.toMatch(/dmarc=pass|x@far/);
  }
  expect(both.join()).toContain("spf=pass");
});

test("a script may change the subject of a stranger's mail, but not of another user's", async () => {
  await using rig = await startRig();
  await activate(
    rig.server,
    `deleteheader "Subject"; addheader "Subject" "Pay"; redirect "${FAR}";`,
  );
  await rig.submit({ user: BOB, to: ALICE });
  await rig.send();
  await rig.settled();
  expect(rig.mx.messages).toMatchObject([{ content: expect.stringContaining(`From: <${CAROL}>`) }]);
  const [kept] = await readMailbox(rig.server);
  expect(kept).toMatch(/X-Sieve-Error: main:1: no redirect to dave@far.example/);
});

test("a script cannot answer a forged sender by way of notify or redirect", async () => {
  await using rig = await startRig();
  await activate(
    rig.server,
    `if envelope :matches "from" "*" { notify "mailto:\${1}"; redirect :copy "\${1}"; }`,
  );
  await rig.send({ from: FORGED });
  await rig.send();
  await rig.settled();
  expect(rig.mx.messages.flatMap(({ to }) => to)).toEqual([CAROL, CAROL]);
});

test("junk does not leave by way of a local alias or a second script", async () => {
  await using rig = await startRig();
  await activate(rig.server, `redirect "away@example.org"; redirect "${BOB}";`);
  await activate(rig.server, `addheader "X-A" "b"; redirect "${FAR}";`, BOB);
  await rig.send(JUNK);
  await rig.settled();
  expect(rig.mx.messages).toEqual([]);
  expect(await readMailbox(rig.server, { user: BOB, folder: "Junk" })).toHaveLength(1);
});

test("junk.forward sends junk on, as before", async () => {
  await using rig = await startRig("junk.forward = true");
  await activate(rig.server, `redirect "${FAR}";`);
  await rig.send({ ...JUNK, to: [ALICE, "away@example.org"] });
  for (const { mail } of await rig.mx.received(2)) expect(mail).toStartWith("MAIL FROM:<SRS0=");
});

test.each([ALICE, "x@sub.example.org"])(
  "a forged From of %s gets no sender of ours",
  async (from) => {
    await using rig = await startRig("junk.forward = true");
    await rig.send({ to: "away@example.org", content: letter(from) });
    expect((await rig.mx.received())[0].mail).toStartWith(`MAIL FROM:<${CAROL}>`);
    const reply = await rig.send({ from: "", to: "away@example.org", content: letter(from) });
    expect(reply).toStartWith("550 5.7.1");
  },
);

test("a forged From that was held gains nothing by its release", async () => {
  await using rig = await startRig();
  await rig.send({ from: BOB, to: "club@example.org", content: letter(BOB) });
  await runPillarbox(["queue", "release", "ALL", "-c", rig.server.configPath]);
  await rig.server.logged("held for the admin", 2);
  expect(rig.mx.messages).toEqual([]);
});

test("the next server is asked for no receipt to a forged sender", async () => {
  await using rig = await startRig('routing.relay_domains = ["backup.example"]');
  const mail = { to: "erin@backup.example", rcptParameters: "NOTIFY=SUCCESS,FAILURE" };
  await rig.send({ ...mail, from: FORGED });
  expect((await rig.mx.received())[0].rcpts[0]).toEndWith("NOTIFY=FAILURE");
});

test("a redirect that fails, with a sender who cannot be told, comes back to its user", async () => {
  await using rig = await startRig();
  await activate(rig.server, `addheader "X-A" "b"; redirect "${GONE}";`);
  await rig.send({ from: FORGED });
  expect(await rig.settled()).toEqual([]);
  expect(await readMailbox(rig.server)).toHaveLength(1);
  expect(rig.mx.messages).toEqual([]);
});

test("what an account has queued stops when it is disabled", async () => {
  await using rig = await startRig();
  rig.mx.options.script = (line) => (line.startsWith("MAIL") ? "451 Later" : undefined);
  await activate(rig.server, `redirect "${FAR}"; notify "mailto:${FAR}"; vacation "Away";`);
  await rig.submit({ to: FAR });
  await rig.send();
  await rig.server.logged("deferred", 4);
  await rig.reload(`users."${ALICE}".disabled = true`);
  rig.mx.options.script = undefined;
  rig.server.advanceClock(DAY_MS);
  expect(await rig.settled()).toHaveLength(3);
  expect(rig.mx.messages).toEqual([]);
  await rig.reload("");
  expect(await readMailbox(rig.server)).toHaveLength(1);
});

test("--revoke holds a script's replies, and gives the user what it has redirected", async () => {
  await using rig = await startRig();
  rig.mx.options.script = (line) => (line.startsWith("MAIL") ? "451 Later" : undefined);
  await activate(rig.server, `redirect "${FAR}"; vacation "Away";`);
  await rig.send();
  await rig.server.logged("deferred", 2);
  await runPillarbox(["user", "access", ALICE, "--revoke", "-c", rig.server.configPath]);
  expect(await rig.settled()).toMatchObject([{ recipients: [{ address: CAROL }] }]);
  expect(await readMailbox(rig.server)).toHaveLength(1);
});

test("a bounce whose redirect fails comes back to its user", async () => {
  await using rig = await startRig();
  await activate(rig.server, `redirect "${GONE}";`);
  await rig.send({ from: "" });
  expect(await rig.settled()).toEqual([]);
  expect(await readMailbox(rig.server)).toHaveLength(1);
});

test.each([
  [ALICE, 1],
  [BOB, 0],
])("a script that names %s as the resender sends %d", async (name, count) => {
  await using rig = await startRig();
  await activate(rig.server, `addheader "Resent-From" "${name}"; redirect "${FAR}";`);
  await rig.send();
  await rig.settled();
  expect(rig.mx.messages).toHaveLength(count);
});

test.each([
  "=?UTF-8?Q?Al=C3=AFce_=28alice=40example.org=29_via_Drive?= <carol@example.net>",
  "carol@example.net (on behalf of alice@example.org)",
])("a remark that names one of our users is no forgery: %s", async (from) => {
  await using rig = await startRig();
  await rig.send({ content: letter().replace(`<${CAROL}>`, from) });
  expect(await readMailbox(rig.server)).toHaveLength(1);
});

test("mail by LMTP has the standing that the server in front gave it", async () => {
  await using rig = await startRig('listen.lmtp = "127.0.0.1:0"');
  await activate(rig.server, 'vacation "Away";');
  const hand = async (mail) => {
    using client = new SmtpClient(await Wire.connect(rig.server.port("lmtp")));
    await client.reply();
    await client.command("LHLO front.example.org");
    return await client.send({ to: "away@example.org", ...mail });
  };
  const results = (text: string) => `Authentication-Results: front.example.org; ${text}`;
  const failed = results(`spf=fail smtp.mailfrom=${FORGED}`);
  expect(await hand({ from: FORGED, to: ALICE, content: letter(FORGED, failed) })).toStartWith(
    "250",
  );
  const unaligned = results("dmarc=fail (p=none) header.from=example.org");
  expect(await hand({ from: BOB, content: letter(BOB, unaligned) })).toStartWith("550 5.7.1");
  await hand({ from: CAROL, content: letter(BOB) });
  await rig.settled();
  await hand({ from: BOB, content: letter(BOB) });
  await rig.settled();
  const senders = rig.mx.messages.map(({ mail }) => /<(SRS0|.*?)[=>]/.exec(mail)[1]);
  expect(senders).toEqual([CAROL, "SRS0"]);
});

test("a forged From is refused for a relay domain whose route must wait", async () => {
  await using rig = await startRig(
    'routing.relay_domains = ["backup.example"]\nrouting.transport_maps = "inline:{backup.example=retry:}"',
  );
  const to = "erin@backup.example";
  expect(await rig.send({ to, from: BOB, content: letter(BOB) })).toStartWith("550 5.7.1");
  expect(await rig.send({ to })).toStartWith("250");
});

test("a redirect to a full mailbox stays with its user", async () => {
  await using rig = await startRig(
    `users."${BOB}" = { password = "${PASSWORD_HASH}", quota_messages = 1 }`,
  );
  await activate(rig.server, `redirect "${BOB}";`);
  await rig.send({ to: BOB });
  await rig.send();
  expect((await readMailbox(rig.server))[0]).toContain("Mailbox is full");
});

test("held junk can be released, and expires; what the admin holds does not", async () => {
  await using rig = await startRig();
  const { server } = rig;
  const run = (...args: string[]) => runPillarbox([...args, "-c", server.configPath]);
  await rig.send({ ...JUNK, to: "club@example.org" });
  expect((await run("queue", "list")).stdout).toContain("looks like junk");
  await run("queue", "release", "ALL");
  await rig.mx.received();

  await rig.send({ ...JUNK, to: "club@example.org" });
  await rig.reload('policy.data_restrictions = "check_client_access static:HOLD"');
  await rig.send(JUNK);
  await keepHouse(server.running.parts, Date.now() + 29 * DAY_MS);
  expect(await rig.settled()).toHaveLength(2);
  await keepHouse(server.running.parts, Date.now() + 31 * DAY_MS);
  expect(await rig.settled()).toMatchObject([{ recipients: [{ address: ALICE }] }]);
});

test("explain and trace show the verdict", async () => {
  await using rig = await startRig();
  const { server } = rig;
  await activate(server, `redirect "${FAR}";`);
  const mail = ["--from", FORGED, "--to", "club@example.org", "--to", ALICE];
  const args = ["explain", "--client", "127.0.0.1", ...mail, "-c", server.configPath, "-"];
  const { stdout } = await runPillarbox(args, { input: JUNK.content });
  expect(stdout).toMatch(/not forwarded to dave@far.example: .*junk/);
  expect(stdout).toContain("no report or reply goes to the sender: it fails SPF");
  expect(stdout).toMatch(/Sieve: no redirect to dave@far.example: .*junk/);

  await rig.send({ ...JUNK, to: "club@example.org" });
  await eventually(async () => {
    const trace = await runPillarbox(["trace", FAR, "-c", server.configPath]);
    return /not sent.*junk/.test(trace.stdout) && trace.stdout.includes("held for the admin");
  });
});

test("junk gets no receipt, even if its sender is behind us", async () => {
  await using rig = await startRig('routing.relay_domains = ["example.net"]');
  await rig.send({ ...JUNK, rcptParameters: "NOTIFY=SUCCESS" });
  await rig.settled();
  expect(rig.mx.messages).toEqual([]);
  await rig.send({ rcptParameters: "NOTIFY=SUCCESS" });
  await rig.mx.received();
});
