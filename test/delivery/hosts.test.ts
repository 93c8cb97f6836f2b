import { expect, test } from "bun:test";
import { networkInterfaces } from "node:os";
import { findEndpoints } from "../../src/delivery/smtp/hosts.ts";
import { createResolver } from "../../src/dns/resolver.ts";
import { replies, startRig, statuses } from "./rig.ts";

const hasIpv6 = Object.values(networkInterfaces())
  .flat()
  .some((one) => one?.address === "::1");

/** The zone of example.net, with the preference of each host. */
function exchangers(hosts: Record<string, number>) {
  return { "example.net": { MX: Object.entries(hosts).map(([host, rank]) => [rank, host]) } };
}

function endpoints({ config }) {
  const resolver = createResolver(() => config);
  return Array.fromAsync(findEndpoints({ name: "example.net" }, config, resolver));
}

test("the best MX gets the mail, and the next is not even looked up", async () => {
  await using rig = await startRig();
  expect(await rig.attempt()).toEqual(["250 2.0.0"]);
  expect(rig.first.messages).toHaveLength(1);
  expect(rig.dns.queries).not.toContain("A second.example.net");
});

test("hosts of equal preference each come first at times", async () => {
  const zone = exchangers({ "first.example.net": 5, "second.example.net": 5 });
  await using rig = await startRig({ zone });
  const leaders = new Set();
  for (let round = 0; round < 60 && leaders.size < 2; round++) {
    leaders.add((await endpoints(rig))[0].host);
  }
  expect(leaders.size).toBe(2);
});

test("a domain without MX is its own host", async () => {
  await using rig = await startRig({ zone: { "example.net": { A: ["127.0.0.2"] } } });
  expect(await rig.attempt()).toEqual(["250 2.0.0"]);
  expect(rig.second.messages).toHaveLength(1);
});

test.skipIf(!hasIpv6)("IPv6 alone is enough, by name and as a literal", async () => {
  const zone = { "example.net": { AAAA: ["::1"] } };
  await using rig = await startRig({ zone, second: { host: "::1" } });
  await rig.deliver();
  await rig.deliver({ nextHop: "[IPv6:::1]" });
  expect(rig.second.messages).toHaveLength(2);
});

test("an address literal needs no DNS", async () => {
  await using rig = await startRig();
  expect(await rig.attempt({ nextHop: "[127.0.0.2]" })).toEqual(["250 2.0.0"]);
  expect(rig.dns.queries).toEqual([]);
});

test.each([
  ["no such domain", { "example.net": undefined }, "554 5.1.2"],
  ["null MX", { "example.net": { MX: [[0, "."]], A: ["127.0.0.1"] } }, "556 5.1.10"],
  ["no records at all", { "example.net": {} }, "554 5.4.4"],
  ["an MX that does not exist", exchangers({ "gone.example.net": 1 }), "554 5.4.4"],
  ["a failed MX lookup", { "example.net": "SERVFAIL" }, "451 4.4.3"],
  [
    "one host missing and one failed lookup",
    { "first.example.net": undefined, "second.example.net": "SERVFAIL" },
    "451 4.4.3",
  ],
  [
    "ourselves among the best",
    exchangers({ "MAIL.example.org": 10, "first.example.net": 10, "second.example.net": 20 }),
    "554 5.4.6",
  ],
])("%s", async (_, zone, expected) => {
  await using rig = await startRig({ zone });
  expect(await rig.attempt()).toEqual([expected]);
  expect(rig.first.connections + rig.second.connections).toBe(0);
});

test("as a backup MX we try only better hosts", async () => {
  const zone = exchangers({
    "first.example.net": 1,
    "mail.example.org": 2,
    "second.example.net": 3,
  });
  await using rig = await startRig({ zone, first: { script: replies({ CONNECT: "421 Busy" }) } });
  expect(await rig.attempt()).toEqual(["421 4.0.0"]);
  expect(rig.second.connections).toBe(0);
});

test("a backup with our name does not turn a delay into a bounce", async () => {
  await using rig = await startRig({
    first: { script: replies({ CONNECT: "421 Busy" }) },
    second: { name: "Mail.Example.Org" },
  });
  expect(await rig.attempt()).toEqual(["421 4.0.0"]);
  expect(rig.second.messages).toEqual([]);
});

test.each([
  ["refuses connections", { zone: { "first.example.net": { A: ["127.0.0.3"] } } }],
  ["cannot be looked up", { zone: { "first.example.net": "SERVFAIL" } }],
  ["greets with 554", { first: { script: replies({ CONNECT: "554 Go away" }) } }],
  ["puts off MAIL", { first: { script: replies({ MAIL: "451 Later" }) } }],
  ["puts off the data", { first: { script: replies({ ".": "451 Later" }) } }],
])("the next MX is tried if the first %s", async (_, options) => {
  await using rig = await startRig(options);
  expect(await rig.attempt()).toEqual(["250 2.0.0"]);
  expect(rig.second.messages).toHaveLength(1);
});

test("only recipients that got 4xx go on, and the next message starts at the top", async () => {
  const script = replies({ "RCPT TO:<late": "450 4.2.0 Later", "RCPT TO:<bad": "550 5.1.1 No" });
  await using rig = await startRig({ first: { script } });
  const results = await rig.deliver({
    to: ["late@example.net", "bad@example.net", "ok@example.net"],
  });
  expect(statuses(results)).toEqual(["250 2.0.0", "550 5.1.1", "250 2.0.0"]);
  expect(results[1].remote).toEqual({ host: "first.example.net", reply: "550 5.1.1 No" });
  await rig.deliver();
  expect(rig.first.messages.map(({ to }) => to)).toEqual([
    ["ok@example.net"],
    ["carol@example.net"],
  ]);
  expect(rig.second.messages.map(({ to }) => to)).toEqual([["late@example.net"]]);
});

test("a destination is unreachable only if no host could be asked", async () => {
  const busy = () => ({ script: replies({ CONNECT: "554 Go away" }) });
  await using rig = await startRig({ first: busy(), second: busy() });
  expect(await rig.deliver()).toMatchObject([{ verdict: { code: 451 }, unreachable: true }]);
  rig.second.options.script = replies({ RCPT: "450 Greylisted" });
  const [result] = await rig.deliver();
  expect(result.verdict.text).toBe("Greylisted");
  expect(result.unreachable).toBeUndefined();
});

test("the families take turns, and hosts and addresses are bounded", async () => {
  const names = Array.from({ length: 15 }, (_, index) => `h${index}.example.net`);
  const many = { A: Array.from({ length: 9 }, () => "127.0.0.1") };
  const zone = {
    ...exchangers(Object.fromEntries(names.map((name, index) => [name, index]))),
    ...Object.fromEntries(names.map((name) => [name, many])),
  };
  await using rig = await startRig({ zone, first: { script: replies({ CONNECT: "421 Busy" }) } });
  await rig.deliver();
  expect(rig.first.connections).toBe(10);

  rig.dns.zone["h0.example.net"] = { ...many, AAAA: ["::1"] };
  const found = await endpoints(rig);
  expect(found).toHaveLength(40);
  expect(found.slice(0, 3).map(({ ip }) => ip)).toEqual(["127.0.0.1", "::1", "127.0.0.1"]);
});
