import { expect, test } from "bun:test";
import { OWN_SPF, startDns } from "../support/dns.ts";
import { readMailbox, waitForMail } from "../support/mailbox.ts";
import { type Mx, startMx } from "../support/mx.ts";
import { runPillarbox } from "../support/process.ts";
import { connectAs, proxied } from "../support/proxy.ts";
import { startTestServer, type TestServer } from "../support/server.ts";
import { SmtpClient, sendMail } from "../support/smtp.ts";

const REINJECT = 'listen.reinject = "127.0.0.1:0"\n';
const ALIAS = 'aliases."info@example.org" = ["alice@example.org", "bob@example.org"]\n';
const BOB = { user: "bob@example.org" };
const extensions = ["PIPELINING", "8BITMIME", "XFORWARD ADDR HELO SOURCE"];
const after = ({ port }: Mx) => `filters.after_queue = "smtp:[127.0.0.1]:${port}"\n`;
const before = ({ port }: Mx, more = "") =>
  `filters.before_queue = { address = "127.0.0.1:${port}"${more} }\n`;

/** Does what a filter does with its newest message: changes it, and gives it back. */
async function giveBack(server: TestServer, filter: Mx, count = 1) {
  const { mail, to, content } = (await filter.received(count))[count - 1];
  const from = /<(.*?)>/.exec(mail)?.[1];
  const changed = `X-Scanned: yes\r\n${content}Footer.\r\n`;
  expect(await sendMail(server.port("reinject"), { from, to, content: changed })).toStartWith(
    "250",
  );
}

test.each([
  ["after", after],
  ["before", before],
])("mail goes once through a filter %s the queue, and only ours is signed", async (_, toml) => {
  using filter = await startMx({
    extensions,
    script: (command) => (command.startsWith("XFORWARD") ? "250 OK" : undefined),
  });
  using outside = await startMx();
  using dns = await startDns(OWN_SPF);
  await using server = await startTestServer(
    REINJECT + ALIAS + toml(filter) + outside.toml + dns.toml,
  );

  const forged = "X-Pillarbox-Filter: ours\r\nFrom: <bob@example.org>\r\n\r\n.Hello.\r\n";
  const reply = await sendMail(server.port("smtp"), { to: "info@example.org", content: forged });
  expect(reply).toStartWith("250 ");
  const [given] = await filter.received();
  expect(given.to).toEqual(["info@example.org"]);
  expect(given.content).not.toMatch(/Filter:.*ours/);
  expect(JSON.stringify(filter.commands)).toContain(
    "XFORWARD ADDR=127.0.0.1 HELO=client.example.net SOURCE=REMOTE",
  );
  expect(await readMailbox(server)).toEqual([]);
  await giveBack(server, filter);
  const [stored] = await waitForMail(server);
  expect(stored).toMatch(/X-Scanned: yes.*\r\n\r\n\.Hello\.\r\nFooter/s);
  expect(stored).not.toContain("X-Pillarbox-Filter");
  expect(stored.match(/^Authentication-Results:/gm)).toHaveLength(1);
  expect(await readMailbox(server, BOB)).toHaveLength(1);

  await sendMail(server.port("submission"), { ...BOB, to: "far@example.net" });
  await giveBack(server, filter, 2);
  expect(filter.messages[1].content).not.toContain("DKIM-Signature");
  expect((await outside.received())[0].content).toStartWith("DKIM-Signature");
  await sendMail(server.port("reinject"), { from: BOB.user, to: "far@example.net" });
  expect((await outside.received(2))[1].content).not.toContain("DKIM-Signature");
  expect(filter.messages).toHaveLength(2);
});

test("what was found before the filter still holds when the mail comes back", async () => {
  await using server = await startTestServer(`${REINJECT}filters.after_queue = "retry"`);
  const content = "X-Pillarbox-Filter: id=1 junk\r\nSubject: Buy\r\n\r\nNow.\r\n";
  await sendMail(server.port("reinject"), { content });
  await runPillarbox(["sendmail", "-C", server.configPath, "alice@example.org"], {
    input: content,
  });
  expect(await waitForMail(server, 2, { folder: "Junk" })).toHaveLength(2);
});

test("the client hears the refusal of a filter before the queue", async () => {
  using filter = await startMx({
    script: (command) => (command === "." ? "554 5.7.0 Virus found" : undefined),
  });
  await using server = await startTestServer(before(filter));
  expect(await sendMail(server.port("smtp"))).toBe("554 5.7.0 Virus found");
  filter.options.script = (command) => (command.includes("<bob@") ? "450 4.2.0 Later" : undefined);
  const to = ["alice@example.org", BOB.user];
  expect(await sendMail(server.port("smtp"), { to })).toBe("450 4.2.0 Later");
  expect(filter.messages).toEqual([]);
  expect(await readMailbox(server)).toEqual([]);
});

test("a silent filter before the queue gets its default action", async () => {
  using filter = await startMx({ script: (command) => (command === "." ? null : undefined) });
  await using server = await startTestServer(before(filter, ', timeout = "100ms"'));
  expect(await sendMail(server.port("smtp"))).toStartWith("451 ");
  await server.reload(before(filter, ', timeout = "100ms", default_action = "accept"'));
  expect(await sendMail(server.port("smtp"))).toStartWith("250 ");
  expect(await readMailbox(server)).toHaveLength(1);
});

test("strangers cannot use the way back in", async () => {
  await using server = await startTestServer(proxied("reinject"));
  using client = new SmtpClient(await connectAs(server.port("reinject"), "192.0.2.1"));
  expect(await client.wire.closed()).toStartWith("554 ");
});

test("config check finds a filter's transport that does not exist", async () => {
  await using server = await startTestServer('filters.after_queue = "amavis:"');
  const { stderr } = await runPillarbox(["config", "check", "-c", server.configPath]);
  expect(stderr).toContain('there is no transport "amavis"');
});
