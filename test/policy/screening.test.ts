import { expect, test } from "bun:test";
import { keepHouse } from "../../src/server/housekeeping.ts";
import { SmtpClient } from "../support/smtp.ts";
import { Wire } from "../support/wire.ts";
import { startGate } from "./support.ts";

const MINUTE = 60_000;
const TRUSTED = '[smtp]\ntrusted_networks = ["127.0.0.9"]';

test("an early talker is refused at RCPT; trusted clients and users never wait", async () => {
  await using gate = await startGate(`${TRUSTED}\n[policy.screen]\ngreet_wait = "30s"`);
  using client = new SmtpClient(await Wire.connect(gate.server.port("smtp")));
  expect(await client.wire.line()).toStartWith("220-");
  await client.dialog(`C: EHLO bot\nS: 220 \nS: 250\nC: MAIL FROM:<>\nS: 250
    C: RCPT TO:<alice@example.org>\nS: 550 5.5.1`);
  expect(await gate.send({ clientIp: "127.0.0.9" })).toStartWith("250");
  expect(await gate.send({ user: "bob@example.org" })).toStartWith("250");
});

test("a pass is remembered over a restart, until it expires", async () => {
  await using gate = await startGate('[policy.screen]\ngreet_wait = "50ms"');
  const greeting = async () => {
    using client = new SmtpClient(await Wire.connect(gate.server.port("smtp")));
    return await client.reply();
  };
  expect(await greeting()).toMatch(/^220-.*\n220 /);
  await gate.server.restart();
  expect(await greeting()).toStartWith("220 ");
  gate.server.advanceClock(25 * 60 * MINUTE);
  expect(await greeting()).toStartWith("220-");
});

test("DNS lists are weighed", async () => {
  const listed = { A: ["127.0.0.2"] };
  const lists =
    '[policy.screen]\nblock_score = 3\ndns_lists = ["a.test*2", "b.test=127.0.0.[2;5..6]", "w.test*-2"]';
  const zone = Object.fromEntries([
    ...[2, 3, 4, 5, 6, 7].map((last) => [`${last}.0.0.127.a.test`, listed]),
    ...[3, 4, 7].map((last) => [`${last}.0.0.127.b.test`, listed]),
    ["4.0.0.127.w.test", listed],
    ["5.0.0.127.b.test", { A: ["127.0.0.3"] }],
    ["6.0.0.127.b.test", { A: ["127.255.255.254"] }],
    ["7.0.0.127.w.test", "SERVFAIL"],
  ]);
  await using gate = await startGate(lists, {}, zone);
  const codes: string[] = [];
  for (const last of [2, 3, 4, 5, 6, 7]) {
    codes.push((await gate.send({ clientIp: `127.0.0.${last}` })).slice(0, 3));
  }
  expect(codes).toEqual(["250", "550", "250", "250", "250", "450"]);

  await gate.server.reload(`${lists}\naction = "drop"\n${gate.dns.toml}`);
  using wire = await Wire.connect(gate.server.port("smtp"), { clientIp: "127.0.0.3" });
  expect(await wire.line()).toBe(
    "521 5.7.1 Service unavailable; client [127.0.0.3] blocked using a.test",
  );
  await gate.server.reload(`${lists}\naction = "ignore"\n${gate.dns.toml}`);
  expect(await gate.send({ clientIp: "127.0.0.3" })).toStartWith("250");
});

test("greylisting puts a stranger off until the delay is over, from anywhere nearby", async () => {
  await using gate = await startGate("[policy.greylist]");
  expect(await gate.send()).toStartWith("450 4.7.1 Greylisted");
  expect(await gate.send({ to: "nobody@example.org" })).toStartWith("550");
  gate.server.advanceClock(4 * MINUTE);
  expect(await gate.send()).toStartWith("450");
  await gate.server.restart();
  gate.server.advanceClock(2 * MINUTE);
  expect(await gate.send({ clientIp: "127.0.1.1" })).toStartWith("450");
  expect(await gate.send({ clientIp: "127.0.0.2" })).toStartWith("250");
  expect(await gate.send({ from: "other@example.net", to: "bob@example.org" })).toStartWith("250");
  gate.server.advanceClock(36 * 24 * 60 * MINUTE);
  expect(await gate.send()).toStartWith("450");
});

test("greylisting spares logins, SPF passes, and trusted, exempt and allowed clients", async () => {
  await using gate = await startGate(
    `${TRUSTED}\n[policy]\nexempt_networks = "127.0.0.8"\ngreylist = {}\nscreen.dns_lists = "w.test*-1"`,
    {},
    {
      "spf.test": { TXT: ["v=spf1 ip4:127.0.0.1 -all"] },
      "7.0.0.127.w.test": { A: ["127.0.0.2"] },
    },
  );
  const spared = [7, 8, 9].map((last) => ({ clientIp: `127.0.0.${last}` }));
  for (const mail of [...spared, { user: "bob@example.org" }, { from: "a@spf.test" }]) {
    expect(await gate.send(mail)).toStartWith("250");
  }
  expect(await gate.send({ from: "a@spf.test", clientIp: "127.0.0.2" })).toStartWith("450");
});

test("what is remembered is bounded, and expired by housekeeping", async () => {
  await using gate = await startGate("");
  const { store, running } = gate.server;
  const keys = ["a", "b", "c"].map((key) => ({ kind: "greylisted", key }) as const);
  const kept = async () =>
    (await Promise.all(keys.map((key) => store.read("readEntry", key)))).map(Boolean);
  const now = Date.now();
  for (const [index, key] of keys.entries()) {
    await store.write("setValue", {
      ...key,
      value: "",
      savedAt: now,
      expiresAt: now + (index + 1) * MINUTE,
    });
  }
  await store.write("expireValues", { now, maxPerKind: 2 });
  expect(await kept()).toEqual([false, true, true]);
  await keepHouse(running.parts, now + 2.5 * MINUTE);
  expect(await kept()).toEqual([false, false, true]);
});

test("an early talker whom a silent allow list might have spared is only put off", async () => {
  const toml = '[policy.screen]\ngreet_wait = "30s"\ndns_lists = ["w.test*-1"]';
  await using gate = await startGate(toml, {}, { "1.0.0.127.w.test": "SERVFAIL" });
  using client = new SmtpClient(await Wire.connect(gate.server.port("smtp")));
  await client.dialog(`C: EHLO hasty\nS: 220\nS: 250\nC: MAIL FROM:<>\nS: 250
    C: RCPT TO:<alice@example.org>\nS: 450 4.5.1`);
});
