import { expect, test } from "bun:test";
import { statSync } from "node:fs";
import { forwardAddress, reverseAddress } from "../../src/authenticity/srs.ts";
import { startDns } from "../support/dns.ts";
import { startMx } from "../support/mx.ts";
import { seededRandom } from "../support/random.ts";
import { startTestServer } from "../support/server.ts";
import { sendMail } from "../support/smtp.ts";

const DAY = 86_400_000;
const senderOf = ({ mail }) => /<(.*)>/.exec(mail)[1];

async function startForwarder(stack: AsyncDisposableStack) {
  const mx = stack.use(await startMx());
  const dns = stack.use(await startDns());
  const server = stack.use(
    await startTestServer(`${mx.toml}${dns.toml}
      [routing]
      relay_domains = ["backup.example"]
      [aliases]
      "away@example.org" = ["dave@far.example"]
      "@example.org" = ["bob@example.org"]`),
  );
  const send = (mail) => sendMail(server.port("smtp"), { from: "Carol@example.net", ...mail });
  return { mx, server, send };
}

test("forwarded mail is sealed and leaves under an address that brings bounces back", async () => {
  await using stack = new AsyncDisposableStack();
  const { mx, server, send } = await startForwarder(stack);
  await send({ to: "away@example.org" });
  const [forwarded] = await mx.received();
  const address = senderOf(forwarded);
  expect(address).toMatch(/^SRS0=\w{8}=\w\w=example\.net=Carol@example\.org$/);
  expect(forwarded.content).toMatch(/^ARC-Seal: i=1;[^:]*cv=none/);
  expect(statSync(server.folder.join("data/srs/secret")).mode & 0o777).toBe(0o600);

  await server.restart();
  expect(await send({ from: "", to: address })).toStartWith("250");
  const [, bounce] = await mx.received(2);
  expect([senderOf(bounce), bounce.to]).toEqual(["", ["Carol@example.net"]]);

  // Not even the catch-all takes these.
  const others = [
    address.replace("Carol", "victim"),
    address.replace("example.net", "example.com"),
  ];
  for (const to of others) expect(await send({ from: "", to })).toStartWith("550 5.1.1");
  server.advanceClock(23 * DAY);
  expect(await send({ from: "", to: address })).toStartWith("550 5.1.1");
});

test("mail that is only relayed, and our users' own, keeps its sender and gets no seal", async () => {
  await using stack = new AsyncDisposableStack();
  const { mx, server, send } = await startForwarder(stack);
  await send({ to: ["away@example.org", "erin@backup.example"] });
  await sendMail(server.port("submission"), { user: "alice@example.org", to: "away@example.org" });
  const seen = (await mx.received(3)).map((one) => [
    one.to[0],
    senderOf(one).slice(0, 5),
    one.content.includes("ARC-Seal"),
  ]);
  expect(seen.sort()).toEqual([
    ["dave@far.example", "SRS0=", true],
    ["dave@far.example", "alice", false],
    ["erin@backup.example", "Carol", false],
  ]);
});

test("a Sieve redirect is rewritten and sealed like an alias", async () => {
  using mx = await startMx();
  using dns = await startDns();
  await using server = await startTestServer(`${mx.toml}${dns.toml}[sieve]\ndefault = "on.sieve"`, {
    "on.sieve": 'redirect "dave@far.example";',
  });
  await sendMail(server.port("smtp"));
  const [forwarded] = await mx.received();
  expect(senderOf(forwarded)).toMatch(/^SRS0=.*=example\.net=sender@example\.org$/);
  expect(forwarded.content).toStartWith("ARC-Seal: i=1;");
});

test("any sender comes back through a chain of forwarders, also in another letter case", () => {
  const random = seededRandom();
  for (let round = 0; round < 300; round++) {
    const now = random.below(3000) * DAY + 30 * DAY;
    const sender = {
      local: `x${random.text(["a", "=", "+", ".", " ", "@", "é", "srs0"], 8)}`,
      domain: "example.net",
    };
    const first = forwardAddress("one", sender, "one.example", now);
    const second = forwardAddress("two", first, "two.example", now);
    const third = forwardAddress("three", second, "three.example", now);
    expect(third.local).toHaveLength(second.local.length);
    expect(reverseAddress("three", third.local, now)).toEqual(first);
    expect(reverseAddress("two", third.local, now)).toBeUndefined();
    expect(reverseAddress("one", first.local.toLowerCase(), now + 21 * DAY)).toEqual(sender);
    expect(reverseAddress("two", first.local, now)).toBeUndefined();
  }
});

test.each(["REDIRECT", "BCC"])("what %s sends out has a return address of ours", async (action) => {
  using outside = await startMx();
  const rule = `check_client_access static:{${action} far@example.com}`;
  await using server = await startTestServer(
    `policy.data_restrictions = "${rule}"\n${outside.toml}`,
  );
  await sendMail(server.port("smtp"));
  expect((await outside.received())[0].mail).toStartWith("MAIL FROM:<SRS0=");
});

test("the seal attests our own results, not those that a rule has put above them", async () => {
  using outside = await startMx();
  const field = "Authentication-Results: policyd; spf=pass smtp.mailfrom=example.net";
  await using server = await startTestServer(`
    policy.data_restrictions = "check_client_access static:{PREPEND ${field}}"
    ${outside.toml}
    [aliases]
    "away@example.org" = ["dave@far.example"]`);
  await sendMail(server.port("smtp"), { to: "away@example.org" });
  const [{ content }] = await outside.received();
  expect(content).toContain(field);
  expect(content).toMatch(/^ARC-Authentication-Results: i=1; (?!policyd)\S+;\r\n\tspf=/m);
});
