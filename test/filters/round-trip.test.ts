// What must still hold for mail that has gone through a content filter, or has been requeued.
import { expect, test } from "bun:test";
import { OWN_SPF, startDns } from "../support/dns.ts";
import { openInbox } from "../support/imap.ts";
import { readMailbox, waitForMail } from "../support/mailbox.ts";
import { packet, startMilter } from "../support/milter.ts";
import { type Mx, startMx } from "../support/mx.ts";
import { runPillarbox } from "../support/process.ts";
import { startTestServer, type TestServer } from "../support/server.ts";
import { sendMail } from "../support/smtp.ts";
import { eventually } from "../support/wait.ts";

const REINJECT = 'listen.reinject = "127.0.0.1:0"\n';
const FORWARD = 'aliases."info@example.org" = ["far@example.net"]\n';
const HOLD = 'policy.data_restrictions = ["check_client_access static:HOLD"]\n';
const BOB = { user: "bob@example.org" };
const JUNK = { score: 60, junk: true, reasons: "dns-lists=+60" };
const after = ({ port }: Mx) => `${REINJECT}filters.after_queue = "smtp:[127.0.0.1]:${port}"\n`;
const queued = (server: TestServer) => server.store.read("listQueue", { limit: 10 });
const emptied = (server: TestServer) => eventually(async () => (await queued(server)).length === 0);

async function giveBack(server: TestServer, filter: Mx, count = 1) {
  const { mail, to, content } = (await filter.received(count))[count - 1];
  return sendMail(server.port("reinject"), { from: /<(.*?)>/.exec(mail)?.[1], to, content });
}

async function requeue(server: TestServer) {
  const ids = (await queued(server)).map(({ message }) => message.id);
  expect(ids).toHaveLength(1);
  await server.store.write("changeQueued", { change: "requeued", ids });
}

test("FILTER gives the envelope as it came, and forwarding happens once, afterwards", async () => {
  using filter = await startMx();
  using outside = await startMx();
  const rule = 'policy.header_checks = "regexp:header"\n';
  await using server = await startTestServer(REINJECT + FORWARD + rule + outside.toml, {
    header: `/^Subject:/ FILTER smtp:[127.0.0.1]:${filter.port}\n`,
  });
  const content = "Subject: Hello\r\n\r\nHello.\r\n";
  await sendMail(server.port("smtp"), { to: "info@example.org", content });
  const [given] = await filter.received();
  expect(given.mail).toStartWith("MAIL FROM:<sender@example.net>");
  expect(given.to).toEqual(["info@example.org"]);
  await giveBack(server, filter);
  expect((await outside.received())[0].mail).toStartWith("MAIL FROM:<SRS0=");

  await sendMail(server.port("submission"), { ...BOB, to: "far@example.net", content });
  await giveBack(server, filter, 2);
  expect((await outside.received(2))[1].content).toMatch(/^DKIM-Signature/);
});

test("a stranger's mail that a pipe gives back is neither signed nor filtered again", async () => {
  using outside = await startMx();
  const rule = 'policy.header_checks = "regexp:header"\n';
  const pipe = 'transports.scan = { type = "pipe", command = ["/bin/cat"] }\n';
  using dns = await startDns(OWN_SPF);
  await using server = await startTestServer(FORWARD + rule + pipe + outside.toml + dns.toml, {
    header: "/^Subject:/ FILTER scan:\n",
  });
  const seen = Promise.withResolvers<string>();
  const { transports } = server.running.parts;
  const get = transports.get;
  transports.get = (name) => ({
    deliver(delivery) {
      if (name === "scan") seen.resolve(delivery.message.trace);
      return get(name).deliver(delivery);
    },
  });
  const content = "From: <bob@example.org>\r\nSubject: Pay\r\n\r\nNow.\r\n";
  await sendMail(server.port("smtp"), { to: "info@example.org", content });
  await runPillarbox(
    ["sendmail", "-C", server.configPath, "-f", "sender@example.net", "info@example.org"],
    {
      input: (await seen.promise) + content,
    },
  );
  expect((await outside.received())[0].content).not.toContain("DKIM-Signature");
});

test("requeue keeps mail on its way to the filter", async () => {
  using filter = await startMx();
  await using server = await startTestServer(HOLD + after(filter));
  await sendMail(server.port("smtp"));
  await requeue(server);
  await filter.received();
  expect(await readMailbox(server)).toEqual([]);
});

test("requeue takes mail past a filter that is gone, as if there had been none", async () => {
  using filter = await startMx();
  using outside = await startMx();
  await using server = await startTestServer(HOLD + after(filter) + outside.toml);
  const to = ["x@example.net", "y@example.net"];
  await sendMail(server.port("submission"), { ...BOB, to, mailParameters: "XVERP" });
  await server.reload(outside.toml);
  await requeue(server);
  const sent = await outside.received(2);
  expect(sent.map(({ mail }) => /<(.*?)>/.exec(mail)[1]).sort()).toEqual([
    "bob+x=example.net@example.org",
    "bob+y=example.net@example.org",
  ]);
  expect(sent[0].content).not.toContain("X-Pillarbox-Filter");
});

test("VERP and REQUIRETLS wait for the way on", async () => {
  using filter = await startMx();
  await using server = await startTestServer(after(filter));
  const to = ["x@example.net", "y@example.net"];
  await sendMail(server.port("submissions"), {
    ...BOB,
    tls: true,
    to,
    mailParameters: "XVERP REQUIRETLS",
  });
  const [given] = await filter.received();
  expect(given.to).toEqual(to);
  expect(given.mail).toStartWith("MAIL FROM:<bob@example.org>");
  expect(given.content).toMatch(/^X-Pillarbox-Filter:.* tls=required verp=\+=/);
});

test.each([
  [
    "an alias that names itself",
    'aliases."alice@example.org" = ["alice@example.org", "bob@example.org"]',
  ],
  ["the reader of reports", 'reports.addresses = ["bob@example.org"]'],
])("requeue makes no second copy for %s", async (_, toml) => {
  await using server = await startTestServer(`${HOLD}${toml}`);
  const to = toml.startsWith("aliases") ? "alice@example.org" : BOB.user;
  await sendMail(server.port("submission"), { ...BOB, to });
  await requeue(server);
  await emptied(server);
  expect(await readMailbox(server, BOB)).toHaveLength(1);
});

test("a mailbox that fills while the filter has the message causes no bounce", async () => {
  using filter = await startMx();
  const quota =
    'mailboxes.quota_warning_percent = 0\n[users."alice@example.org"]\nquota_messages = 1';
  await using server = await startTestServer(after(filter) + quota);
  await sendMail(server.port("smtp"));
  using _ = await openInbox(server, "Subject: first\r\n\r\n");
  expect(await giveBack(server, filter)).toStartWith("250");
});

test("Sieve's reject of junk does not make the filter bounce to a forged sender", async () => {
  using filter = await startMx();
  await using server = await startTestServer(after(filter));
  server.running.parts.junk.rate = async () => ({ general: JUNK, personal: {} });
  const script = server.folder.join("no.sieve");
  await Bun.write(script, 'require "reject"; reject "No";');
  const put = ["sieve", "put", "alice@example.org", "no", script, "--activate"];
  expect((await runPillarbox([...put, "-c", server.configPath])).code).toBe(0);
  await sendMail(server.port("smtp"));
  expect(await giveBack(server, filter)).toStartWith("250");
  expect((await server.logged("failed"))[0].report).toBeUndefined();
});

test("a user's own junk rating comes back from the filter", async () => {
  using filter = await startMx();
  await using server = await startTestServer(after(filter));
  const personal = { "alice@example.org": { score: 0, junk: false, reasons: "correspondent" } };
  server.running.parts.junk.rate = async () => ({ general: JUNK, personal });
  await sendMail(server.port("smtp"), { to: ["alice@example.org", BOB.user] });
  await giveBack(server, filter);
  expect(await readMailbox(server, { ...BOB, folder: "Junk" })).toHaveLength(1);
  const [message] = await readMailbox(server);
  expect(message.match(/^X-Junk-Score.*/gm)).toEqual(["X-Junk-Score: 0; good; correspondent"]);
});

test("a user's correspondents are noted when a filter before the queue takes the mail", async () => {
  using filter = await startMx();
  await using server = await startTestServer(`filters.before_queue = "127.0.0.1:${filter.port}"`);
  const noted: string[] = [];
  server.running.parts.junk.noteSent = (_, to) => void noted.push(...to);
  await sendMail(server.port("submission"), { ...BOB, to: "far@example.net" });
  expect(noted).toEqual(["far@example.net"]);
});

test("the sender hears if a recipient that a milter put in another's place fails", async () => {
  using milter = await startMilter({
    E: () => [packet("-", "<alice@example.org>"), packet("+", "<gone@example.net>"), packet("c")],
  });
  using outside = await startMx({
    script: (command) => (command.startsWith("RCPT") ? "550 5.1.1 No" : undefined),
  });
  await using server = await startTestServer(outside.toml + milter.toml);
  await sendMail(server.port("submission"), { ...BOB, to: "alice@example.org" });
  expect((await waitForMail(server, 1, BOB))[0]).toContain("gone@example.net");
});
