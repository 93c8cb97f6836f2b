import { expect, test } from "bun:test";
import { statSync, writeFileSync } from "node:fs";
import { connect } from "../../src/net/sockets.ts";
import { scratchFolder } from "../support/folder.ts";
import { readMailbox } from "../support/mailbox.ts";
import { startTestServer } from "../support/server.ts";
import { SmtpClient } from "../support/smtp.ts";
import { Wire } from "../support/wire.ts";

const TOML = `
[listen]
lmtp = "127.0.0.1:0"
[smtp]
trusted_networks = ["127.0.0.0/8"]
max_message_size = "64KB"
`;

async function open(server) {
  const client = new SmtpClient(await Wire.connect(server.port("lmtp")));
  await client.dialog("S: 220 mail.example.org LMTP\nC: LHLO front.example.org\nS: 250-");
  return client;
}

test("each RCPT that was taken gets a reply after the data, and nothing is relayed", async () => {
  await using server = await startTestServer(TOML);
  using client = await open(server);
  await client.dialog(`
    C: MAIL FROM:<carol@example.net>
    C: RCPT TO:<alice@example.org>
    C: RCPT TO:<nobody@example.org>
    C: RCPT TO:<dave@example.net>
    C: RCPT TO:<bob@example.org>
    C: RCPT TO:<alice@example.org>
    C: DATA
    S: 250
    S: 250
    S: 550 5.1.1
    S: 554 5.7.1
    S: 250
    S: 250
    S: 354
    C: Authentication-Results: mail.example.org; spf=pass
    C:
    C: Hello.
    C: .
    C: VRFY x
    S: 250 2.0.0
    S: 250 2.0.0
    S: 250 2.0.0
    S: 252`);
  expect(await readMailbox(server, { user: "bob@example.org" })).toHaveLength(1);
  const messages = await readMailbox(server);
  expect(messages).toHaveLength(1);
  expect(messages[0]).toContain("with LMTP id");
  // The front server's results stand, and we add none.
  expect(messages[0].match(/^Authentication-Results:.*/gm)).toEqual([
    "Authentication-Results: mail.example.org; spf=pass",
  ]);
});

test("a refusal of the data and the last BDAT are answered for each recipient too", async () => {
  await using server = await startTestServer(TOML);
  using client = await open(server);
  const envelope = `
    C: MAIL FROM:<>
    C: RCPT TO:<alice@example.org>
    C: RCPT TO:<bob@example.org>
    S: 250
    S: 250
    S: 250`;
  await client.dialog(`${envelope}
    C: DATA
    S: 354
    C: ${"x".repeat(70_000)}
    C: .
    S: 552
    S: 552${envelope}
    C: BDAT 6
    C: A: b
    S: 250 2.0.0 6 bytes
    C: BDAT 0 LAST
    S: 250 2.0.0 OK
    S: 250 2.0.0 OK
    C: MAIL FROM:<>
    C: DATA
    S: 250 2.1.0
    S: 503`);
});

test("LMTP and SMTP are not taken for each other", async () => {
  await using server = await startTestServer(TOML);
  using lmtp = await open(server);
  await lmtp.dialog("C: EHLO x\nS: 500\nC: HELO x\nS: 500\nC: AUTH PLAIN\nS: 503");
  using smtp = await SmtpClient.open(server.port("smtp"));
  await smtp.dialog("C: LHLO x\nS: 500");
});

test("many unknown recipients do not end the connection", async () => {
  await using server = await startTestServer(TOML);
  using client = await open(server);
  await client.dialog(
    `C: MAIL FROM:<>\nS: 250${"\nC: RCPT TO:<x@example.org>\nS: 550".repeat(30)}`,
  );
});

test("a Unix socket replaces one that a crash left, but no live one and no other file", async () => {
  using folder = scratchFolder();
  const [path, file] = [folder.join("lmtp"), folder.join("file")];
  const crash = `Bun.listen({ unix: process.argv[1], socket: { data() {} } }); process.kill(process.pid, 9)`;
  await Bun.spawn([process.execPath, "-e", crash, path]).exited;
  expect(statSync(path).isSocket()).toBe(true);

  await using server = await startTestServer(`[listen]\nlmtp = "unix:${path}"`);
  await server.restart();
  await expect(startTestServer(`[listen]\nlmtp = "${path}"`)).rejects.toThrow("another program");
  writeFileSync(file, "precious");
  await expect(startTestServer(`[listen]\nlmtp = "${file}"`)).rejects.toThrow("no socket");

  const connection = await connect({ path }, 5000);
  expect(String(await connection.readLine(100))).toStartWith("220 ");
  connection.destroy();
});

test("mail for a relay domain is not taken, as it would go back to the server in front", async () => {
  await using server = await startTestServer(`routing.relay_domains = ["backup.example"]\n${TOML}`);
  using client = await open(server);
  expect(await client.send({ to: "erin@backup.example" })).toStartWith("554 5.7.1");
});
