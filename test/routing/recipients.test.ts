import { expect, test } from "bun:test";
import { PASSWORD_HASH } from "../support/config.ts";
import { readMailbox } from "../support/mailbox.ts";
import { startTestServer } from "../support/server.ts";
import { SmtpClient, sendMail } from "../support/smtp.ts";
import { utf8 } from "../support/wire.ts";

const CONFIG = `
domains = ["example.org", "Example.COM", "bücher.example"]

[users."jörg@bücher.example"]
password = "${PASSWORD_HASH}"

[users."carol@example.com"]
password = "${PASSWORD_HASH}"

[aliases]
"info@example.org" = ["alice@example.org"]
"team@example.org" = ["info@example.org", "alice@example.org", "bob@example.org"]
"info+bills@example.org" = ["bob@example.org"]
"carol@example.com" = ["carol@example.com", "alice@example.org"]
"@example.com" = ["bob@example.org"]
`;

test.each([
  ["ALICE@EXAMPLE.ORG", ["alice"]],
  ['"alice"@example.org.', ["alice"]],
  ["alice+lists@example.org", ["alice"]],
  ["@relay.example.net:alice@example.org", ["alice"]],
  ["Info+x@example.org", ["alice"]],
  ["info+bills@example.org", ["bob"]],
  ["team@example.org", ["alice", "bob"]],
  ["carol+x@example.com", ["alice", "carol"]],
  ["anyone@example.com", ["bob"]],
  ["PostMaster@example.org", ["alice"]],
  ["postmaster@mail.example.org", ["alice"]],
  ["postmaster@bücher.example", ["jörg"]],
  ["JÖRG@BÜCHER.example", ["jörg"]],
  ["jo\u0308rg@xn--bcher-kva.example", ["jörg"]],
])("%s reaches %p, once", async (to, expected) => {
  await using server = await startTestServer(CONFIG);
  const mail = { to: utf8(to), mailParameters: "SMTPUTF8" };
  expect(await sendMail(server.port("smtp"), mail)).toStartWith("250");
  const reached: string[] = [];
  const users = [
    "alice@example.org",
    "bob@example.org",
    "carol@example.com",
    "jörg@bücher.example",
  ];
  for (const user of users) {
    for (const _ of await readMailbox(server, { user })) reached.push(user.replace(/@.*/, ""));
  }
  expect(reached).toEqual(expected);
});

test("a mailbox named several times gets one copy", async () => {
  await using server = await startTestServer(CONFIG);
  const to = ["alice@example.org", "ALICE+a@example.org", "info@example.org"];
  await sendMail(server.port("smtp"), { to });
  expect(await readMailbox(server)).toHaveLength(1);
});

test("no form of address makes it a relay", async () => {
  await using server = await startTestServer(CONFIG);
  for (const to of [
    "x@example.net",
    "x@sub.example.org",
    "x@mail.example.org",
    "x@example.org.example.net",
    "x%example.net@example.org",
    "example.net!x@example.org",
    '"x@example.net"@example.org',
    '"x@example.net"',
    "x@example.net@example.org",
    "alice@example.org@example.net",
    "@example.org:x@example.net",
    "@example.org,@example.org:x@example.net",
    "x@[127.0.0.1]",
    "x@[IPv6:::1]",
    "x@example%2eorg",
    "example.net!x",
    "nobody@example.org",
    "constructor@example.org",
  ]) {
    for (const from of ["", "alice@example.org"]) {
      const reply = await sendMail(server.port("smtp"), { from, to });
      expect([to, reply]).toEqual([to, expect.stringMatching(/^5/)]);
    }
  }
  // Under a catch-all these are only odd names of a mailbox here.
  const to = ["x%example.net@example.com", '"x@example.net"@example.com'];
  expect(await sendMail(server.port("smtp"), { to })).toStartWith("250");
  expect(await readMailbox(server, { user: "bob@example.org" })).toHaveLength(1);
  expect(await server.store.read("listQueue", { limit: 10 })).toEqual([]);
});

test("only users and trusted networks relay", async () => {
  await using server = await startTestServer('smtp.trusted_networks = ["127.0.0.2/31"]');
  const rcpt = async (listener: string, options) => {
    using client = await SmtpClient.open(server.port(listener), options);
    await client.command("MAIL FROM:<alice@example.org>");
    return await client.command("RCPT TO:<x@example.net>");
  };
  expect(await rcpt("smtp", { clientIp: "127.0.0.3" })).toStartWith("250");
  expect(await rcpt("smtp", { clientIp: "127.0.0.4" })).toStartWith("554 5.7.1");
  expect(await rcpt("submission", { user: "alice@example.org" })).toStartWith("250");
  expect(await rcpt("submission", {})).toStartWith("503");
});
