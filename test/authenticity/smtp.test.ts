import { expect, test } from "bun:test";
import { startDns } from "../support/dns.ts";
import { readMailbox, waitForMail } from "../support/mailbox.ts";
import { startTestServer } from "../support/server.ts";
import { SmtpClient, sendMail } from "../support/smtp.ts";
import { KEY_RECORD, letter, policy, sign } from "./support.ts";

const ZONE = {
  ...policy("p=reject"),
  ...policy("p=quarantine", "shop.example"),
  "s._domainkey.bank.example": KEY_RECORD,
};
const FORGED = "Authentication-Results: Mail.Example.Org.; dkim=pass header.d=forged.example\r\n";
const FOREIGN = "Authentication-Results: mx.example.net; none\r\n";

test("the results stand above Received, and forged ones are gone", async () => {
  using dns = await startDns(ZONE);
  await using server = await startTestServer(dns.toml);
  // The signature covers the header as it came, with the fields that we remove.
  const content = `Return-Path: <a@b.example>\r\n${FORGED}${FOREIGN}${await sign(letter())}`;
  expect(await sendMail(server.port("smtp"), { content })).toStartWith("250");

  const [message] = await waitForMail(server);
  expect(message.replace(/header\.b="[^"]+"/, "header.b=…")).toContain(
    [
      "\r\nAuthentication-Results: mail.example.org;",
      "\tspf=none smtp.mailfrom=example.net;",
      "\tdkim=pass header.d=bank.example header.s=s header.b=…;",
      "\tdmarc=pass header.from=bank.example policy.dmarc=reject;",
      "\tarc=none",
      "X-Junk-Score: 0; good",
      "Received: from ",
    ].join("\r\n"),
  );
  expect(message).not.toContain("forged.example");
  expect(message).toContain(FOREIGN);
});

test("reject is refused after DATA, and quarantine goes to Junk", async () => {
  using dns = await startDns(ZONE);
  await using server = await startTestServer(dns.toml);
  using client = await SmtpClient.open(server.port("smtp"));
  expect(await client.send({ content: letter() })).toStartWith("550 5.7.1");
  expect(await client.send({ content: letter("a@shop.example") })).toStartWith("250");
  expect(await waitForMail(server, 1, { folder: "Junk" })).toHaveLength(1);
  expect(await readMailbox(server)).toEqual([]);
});

test("our own mail is not checked, but loses forged results too", async () => {
  using dns = await startDns(ZONE);
  await using server = await startTestServer(`${dns.toml}[smtp]\ntrusted_networks = ["127.0.0.1"]`);
  expect(await sendMail(server.port("smtp"), { content: FORGED + letter() })).toStartWith("250");
  expect((await waitForMail(server))[0]).not.toContain("Authentication-Results");
  expect(dns.queries).toEqual([]);
});

test.each([
  ["one long line", `${"word \t ".repeat(100_000)}\r\n`],
  ["empty", ""],
])("a signature verifies over a body that is %s", async (_, body) => {
  using dns = await startDns(ZONE);
  await using server = await startTestServer(dns.toml);
  const content = await sign(letter("ceo@bank.example", body));
  expect(await sendMail(server.port("smtp"), { content })).toStartWith("250");
});
