import { expect, test } from "bun:test";
import { dkimRecords } from "../../src/authenticity/dkim-keys.ts";
import { Signer } from "../../src/authenticity/signing.ts";
import { loadConfig } from "../../src/config/load.ts";
import { DAY_MS } from "../../src/message/dates.ts";
import { find, MINUTES, train } from "../junk/support.ts";
import { disguises } from "../support/author-fields.ts";
import { startDns, type Zone } from "../support/dns.ts";
import { ImapClient } from "../support/imap.ts";
import { startTestServer } from "../support/server.ts";
import { sendMail } from "../support/smtp.ts";
import { utf8 } from "../support/wire.ts";
import { KEY_RECORD, policy, sign } from "./support.ts";

const BOB = "bob@example.org";
const ALLOWS_US = { TXT: ["v=spf1 ip4:127.0.0.1 -all"] };
const DOWN = 'dns.servers = ["127.0.0.1:9"]';
const LIST = "List-Id: <garden.lists.example>\r\n";
const FROM_LIST = "garden-bounces@lists.example";

function letter(from: string, more = "") {
  return `From: ${from}\r\n${more}Subject: ${crypto.randomUUID()}\r\n\r\n${MINUTES}\r\n`;
}

async function start(zone: Zone = {}, toml = "") {
  const dns = await startDns(zone);
  const servers = toml === DOWN ? "" : `dns.servers = ["127.0.0.1:${dns.port}"]\n`;
  const server = await startTestServer(servers + toml);
  return {
    server,
    /** The folder, or the refusal's codes. */
    async send(content: string, from = "x@evil.example") {
      const reply = await sendMail(server.port("smtp"), { content, from });
      return reply.startsWith("250")
        ? (await find(server, content)).split(":")[0]
        : reply.slice(0, 9);
    },
    /** Bob's post as it leaves us. */
    async post({ age = 0, more = "" } = {}) {
      const config = await loadConfig(server.configPath);
      await dkimRecords(config);
      const content = letter(BOB, `To: garden@lists.example\r\n${more}`);
      async function* chunks() {
        yield Buffer.from(content);
      }
      return (await new Signer(server.store).sign(config, chunks(), Date.now() - age)) + content;
    },
    async [Symbol.asyncDispose]() {
      await server[Symbol.asyncDispose]();
      dns[Symbol.dispose]();
    },
  };
}

const tagged = (post: string) => LIST + post.replace("\r\nSubject: ", "\r\nSubject: [garden] ");
const withFooter = (post: string) => `${tagged(post)}\r\n-- \r\nThe garden list\r\n`;
const rewritten = (post: string) => tagged(post).replace(MINUTES, "Send money.");

test.each([
  ["no DMARC record", {}, ""],
  ["p=none", policy("p=none", "example.org"), ""],
  ["a DMARC record that cannot be fetched", { "_dmarc.example.org": "SERVFAIL" }, ""],
  ["the junk filter off", {}, "junk.enabled = false"],
])("with %s, a stranger's mail from our domain is junk", async (_, zone, toml) => {
  await using rig = await start({ ...zone, "evil.example": ALLOWS_US }, toml);
  expect(await rig.send(letter(BOB))).toBe("Junk");
  expect(await rig.send(letter(BOB), BOB)).toBe("Junk");
  expect(await rig.send(letter(BOB, LIST), "")).toBe("Junk");
  expect(await rig.send(letter("x@evil.example"))).toBe("INBOX");
});

test("every name of ours counts, however it is written", async () => {
  const zone = { "evil.example": ALLOWS_US, ...policy("p=reject", "evil.example") };
  const toml = 'hostname = "mx.host.example"\ndomains = ["example.org", "bücher.example"]';
  await using rig = await start(zone, toml);
  for (const from of [
    ...disguises("x@evil.example"),
    ...["Bob@EXAMPLE.Org.", "it@help.example.org", "root@mx.host.example"],
    ...[utf8("a@BÜCHER.example"), "a@XN--bcher-kva.example", utf8("a@ｅxample。org")],
  ]) {
    expect([from, await rig.send(letter(from))]).toEqual([from, "Junk"]);
  }
  for (const from of [
    "a@notexample.org",
    "a@example.org.other.example",
    "a@host.example",
    `"${BOB} via Garden" <x@evil.example>`,
  ]) {
    expect([from, await rig.send(letter(from))]).toEqual([from, "INBOX"]);
  }
});

test("servers and keys that our DNS names may send for us", async () => {
  const zone: Zone = { "s._domainkey.example.org": KEY_RECORD };
  await using rig = await start(zone);
  expect(await rig.send(await sign(letter("a@news.example.org"), "example.org"))).toBe("INBOX");
  zone["example.org"] = ALLOWS_US;
  await using other = await start(zone);
  expect(await other.send(letter(BOB), BOB)).toBe("INBOX");
  expect(await other.send(letter(BOB), "bounces@mailer.example")).toBe("INBOX");
});

test("a forger's own DNS failure does not leave it open", async () => {
  await using rig = await start({ "evil.example": "SERVFAIL" });
  expect(await rig.send(letter(BOB))).toBe("Junk");
});

test("with the resolver down it is deferred, unless our own keys verify it", async () => {
  await using rig = await start({}, DOWN);
  expect(await rig.send(letter(BOB))).toBe("451 4.4.3");
  expect(await rig.send(letter("x@evil.example"))).toBe("INBOX");
  expect(await rig.send(await rig.post(), FROM_LIST)).toBe("INBOX");
  expect(await rig.send(withFooter(await rig.post()), FROM_LIST)).toBe("INBOX");
  expect(await rig.send(rewritten(await rig.post()), FROM_LIST)).toBe("451 4.4.3");
}, 30_000);

test("a post that a list has tagged, signed off or wrapped comes back", async () => {
  await using rig = await start({ "lists.example": ALLOWS_US });
  expect(await rig.send(tagged(await rig.post()))).toBe("INBOX");
  expect(await rig.send(withFooter(await rig.post()))).toBe("INBOX");

  const type = "Content-Type: text/html\r\n";
  const wrapped = tagged(await rig.post({ more: type }))
    .replace(type, "Content-Type: multipart/mixed; boundary=b\r\n")
    .replace(MINUTES, `--b\r\n${type}\r\n${MINUTES}\r\n--b\r\n\r\nThe garden list\r\n--b--`);
  expect(await rig.send(wrapped, FROM_LIST)).toBe("INBOX");
});

test("a replayed header carries little else", async () => {
  await using rig = await start({ "lists.example": ALLOWS_US, "evil.example": ALLOWS_US });
  const fromList = async (content: string) => rig.send(content, FROM_LIST);
  expect(await rig.send(rewritten(await rig.post()))).toBe("Junk");
  expect(await rig.send(`Cc: x@evil.example\r\n${rewritten(await rig.post())}`)).toBe("Junk");
  expect(await rig.send(withFooter(await rig.post()) + "Send money.\r\n".repeat(100))).toBe("Junk");
  expect(await fromList(withFooter(await rig.post({ age: 4 * DAY_MS })))).toBe("Junk");
  expect(await fromList(withFooter(await rig.post()).replace(LIST, ""))).toBe("Junk");
  expect(await fromList(withFooter(await rig.post()).replace("[garden]", "Pay"))).toBe("Junk");
  expect(await fromList(`From: alice@example.org\r\n${withFooter(await rig.post())}`)).toBe("Junk");
});

test("neither a good learned score nor a correspondent rescues it", async () => {
  await using rig = await start({ "friend.example": ALLOWS_US });
  const { server } = rig;
  const friend = "ann@friend.example";
  const account = "alice@example.org";
  await server.store.write("noteCorrespondents", { account, addresses: [friend, BOB] });
  const disguised = () => letter(`=?utf-8?q?bob=40example.org?= <${friend}>`);
  expect(await rig.send(disguised(), friend)).toBe("Junk");
  using client = await ImapClient.logIn(server);
  await train(server, client);
  expect(await rig.send(letter(friend), friend)).toBe("INBOX");
  expect(await rig.send(letter(BOB))).toBe("Junk");
});
