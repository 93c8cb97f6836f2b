// The SMTP transport behind the real queue.
import { expect, test } from "bun:test";
import { OWN_SPF, startDns } from "../support/dns.ts";
import { startMx } from "../support/mx.ts";
import { startTestServer } from "../support/server.ts";
import { sendMail } from "../support/smtp.ts";

const ALICE = { user: "alice@example.org", to: "carol@example.net" };

test("submitted mail reaches the MX signed, with its lone dot", async () => {
  using mx = await startMx();
  using dns = await startDns({
    "example.net": { MX: [[10, "mx.example.net"]] },
    "mx.example.net": { A: ["127.0.0.1"] },
  });
  await using server = await startTestServer(`${dns.toml}[delivery]\nmx_port = ${mx.port}`);
  const content = "From: alice@example.org\r\n\r\none\r\n.\r\ntwo\r\n";
  await sendMail(server.port("submission"), { ...ALICE, content });

  const [mail] = await mx.received();
  expect(mail.to).toEqual(["carol@example.net"]);
  expect(mail.content.match(/^DKIM-Signature:/gm)).toHaveLength(2);
  expect(mail.wire).toEndWith("\r\n\r\none\r\n..\r\ntwo\r\n");
  expect(mail.mail).toBe(`MAIL FROM:<alice@example.org> SIZE=${mail.content.length}`);
  expect(await server.logged("delivered")).toMatchObject([{ host: "mx.example.net" }]);
});

test("a stranger's mail that an alias forwards is not signed, whatever its From", async () => {
  using mx = await startMx();
  const alias = '[aliases]\n"away@example.org" = ["carol@example.net"]';
  using dns = await startDns(OWN_SPF);
  await using server = await startTestServer(dns.toml + mx.toml + alias);
  const content = "From: alice@example.org\r\n\r\nForged.\r\n";
  await sendMail(server.port("smtp"), { to: "away@example.org", content });
  const [mail] = await mx.received();
  expect(mail.content).toEndWith(content);
  expect(mail.content).not.toContain("DKIM-Signature");
});

test("a bounce leaves signed with the null sender, and is not bounced in turn", async () => {
  using mx = await startMx({
    script: (command) => (/^RCPT TO:<(carol|gone)/.test(command) ? "550 5.1.1 Who?" : undefined),
  });
  const alias = '[aliases]\n"away@example.org" = ["carol@example.net"]';
  await using server = await startTestServer(mx.toml + alias);
  await sendMail(server.port("smtp"), { from: "dave@example.com", to: "away@example.org" });
  const [bounce] = await mx.received();
  expect(bounce.mail).toStartWith("MAIL FROM:<> ");
  expect(bounce.to).toEqual(["dave@example.com"]);
  expect(bounce.content).toStartWith("DKIM-Signature:");
  expect(bounce.content).toContain("Diagnostic-Code: smtp; 550 5.1.1 Who?");

  await sendMail(server.port("smtp"), { from: "gone@example.com", to: "away@example.org" });
  const failures = await server.logged("failed", 3);
  expect(failures.map(({ report }) => report)).toEqual(["failure", "failure", undefined]);
});

test("a null MX fails at once, with one bounce even after a restart", async () => {
  using dns = await startDns({ "example.net": { MX: [[0, "."]] } });
  await using server = await startTestServer(dns.toml);
  await sendMail(server.port("submission"), ALICE);
  await server.logged("failed");
  await server.restart();
  await server.logged("delivered");
  await server.restart();
  expect(await server.logged("failed")).toMatchObject([{ rule: "null MX" }]);
  expect(await server.logged("delivered")).toMatchObject([{ to: "alice@example.org" }]);
});

test("mail waits while the relay's name cannot be looked up, and then leaves", async () => {
  using mx = await startMx();
  using dns = await startDns({ "relay.example.net": "SERVFAIL" });
  const relay = `[delivery]\nrelay_host = "[relay.example.net]:${mx.port}"`;
  await using server = await startTestServer(dns.toml + relay);
  await sendMail(server.port("submission"), ALICE);
  expect((await server.logged("deferred"))[0].reply).toStartWith("451 4.4.3");
  dns.zone["relay.example.net"] = { A: ["127.0.0.1"] };
  server.advanceClock(3_600_000);
  expect(await mx.received()).toHaveLength(1);
});

test("an MX that is this very server under another name bounces as a loop", async () => {
  using dns = await startDns({ "example.net": { A: ["127.0.0.1"] } });
  await using server = await startTestServer(dns.toml);
  await server.reload(`${dns.toml}[delivery]\nmx_port = ${server.port("smtp")}`);
  await sendMail(server.port("submission"), ALICE);
  expect((await server.logged("failed"))[0].reply).toStartWith("554 5.4.6");
});
