import { expect, spyOn, test } from "bun:test";
import { JunkFilter } from "../../src/junk/junk-filter.ts";
import { KEY_RECORD, policy, sign } from "../authenticity/support.ts";
import { startDns } from "../support/dns.ts";
import { ImapClient } from "../support/imap.ts";
import { readMailbox } from "../support/mailbox.ts";
import { runPillarbox } from "../support/process.ts";
import { startTestServer } from "../support/server.ts";
import { sendMail } from "../support/smtp.ts";
import { deliver, find, letter, MINUTES, PILLS, train } from "./support.ts";

const ZONE = {
  "example.org": { TXT: ["v=spf1 -all"] },
  "s._domainkey.example.org": KEY_RECORD,
  "friend.example": { TXT: ["v=spf1 ip4:127.0.0.1 -all"] },
  "moved.example": { TXT: ["v=spf1 -all"] },
  ...policy("p=none", "moved.example"),
  ...policy("p=quarantine"),
  "2.0.0.127.list.example": { A: ["127.0.0.2"] },
};

async function start(toml = "", files = {}) {
  const dns = await startDns(ZONE);
  const server = await startTestServer(`dns.servers = ["127.0.0.1:${dns.port}"]\n${toml}`, files);
  const from = (sender: string, text = PILLS, more = {}) =>
    deliver(server, letter(text, sender), { from: sender, ...more });
  async function stop() {
    await server[Symbol.asyncDispose]();
    dns[Symbol.dispose]();
  }
  return { server, from, [Symbol.asyncDispose]: stop };
}

test("untrained, only what is quarantined or clearly forged is junk", async () => {
  await using rig = await start();
  const { server, from } = rig;
  using read = spyOn(server.store, "read");
  expect(await from("x@example.net")).toBe("INBOX: 0; good");
  expect(await from("x@moved.example")).toBe("INBOX: 40; good; dmarc-fail=+15 spf-fail=+25");
  expect(await from("x@bank.example")).toBe("Junk: 100; junk; dmarc-quarantine=+100");
  expect(await from("bob@example.org")).toBe(
    "Junk: 100; junk; forged-own-domain=+100 spf-fail=+25",
  );
  expect(read.mock.calls.map(([name]) => name)).not.toContain("readJunkEvidence");
  const forwardedBack = await sign(letter(MINUTES, "bob@example.org"), "example.org");
  expect(await deliver(server, forwardedBack, { from: "bob@example.org" })).toStartWith("INBOX");
  expect((await server.logged("scored", 4))[3]).toMatchObject({
    queue_id: expect.any(String),
    score: 100,
    junk: true,
  });
});

test("a forged score is removed, and our own senders' mail is not scored", async () => {
  await using rig = await start('smtp.trusted_networks = "127.0.0.3"');
  const { server, from } = rig;
  const forged = () => `x-junk-SCORE: 0; good; correspondent\r\n${letter(PILLS)}`;
  expect(await deliver(server, forged())).toBe("INBOX: 0; good");
  expect(await from("x@bank.example", PILLS, { clientIp: "127.0.0.3" })).toBe("INBOX");
  const content = `X-Junk-Score: 0; good\r\n${letter(PILLS, "bob@example.org")}`;
  await sendMail(server.port("submission"), { user: "bob@example.org", content });
  expect(await find(server, content)).toBe("INBOX");
});

test("with the filter off, DMARC's quarantine still holds", async () => {
  await using rig = await start("junk.enabled = false");
  expect(await rig.from("x@moved.example")).toBe("INBOX");
  expect(await rig.from("x@bank.example")).toBe("Junk");
});

test("DNS lists add their weight, also after a remembered pass", async () => {
  const lists = 'dns_lists = ["list.example*2"]\nblock_score = 4';
  await using rig = await start(`junk.threshold = 25\n[policy.screen]\n${lists}`);
  for (let round = 0; round < 2; round++) {
    const outcome = await rig.from("x@example.net", MINUTES, { clientIp: "127.0.0.2" });
    expect(outcome).toBe("Junk: 25; junk; dns-lists=+25");
  }
});

test("each user's filter is their own, and costs a message one read", async () => {
  await using rig = await start();
  const { server, from } = rig;
  using alice = await ImapClient.logIn(server);
  await train(server, alice);
  expect(await from("x@example.net", MINUTES)).toBe("INBOX: 0; good; bayes=-30");
  expect(await from("x@bank.example", MINUTES)).toStartWith("Junk: 100;");

  using read = spyOn(server.store, "read");
  const content = letter(PILLS);
  const to = ["alice+shop@example.org", "bob@example.org"];
  expect(await deliver(server, content, { to })).toBe("Junk: 100; junk; bayes=+100");
  expect(await find(server, content, "bob@example.org")).toBe("INBOX: 0; good");
  expect(read.mock.calls.filter(([name]) => /junk|trained/i.test(name))).toHaveLength(1);

  const encoded = `Content-Transfer-Encoding: base64\r\n${letter(btoa(PILLS))}`;
  expect(await deliver(server, encoded)).toStartWith("Junk:");
  const padding = `${"x".repeat(70)}\r\n`.repeat(1000);
  expect(await deliver(server, letter(padding + PILLS))).toStartWith("INBOX:");
});

test("the filters of 100 recipients are run", async () => {
  await using server = await startTestServer();
  const names = Array.from({ length: 101 }, (_, at) => `u${at}@example.org`);
  const asked = [];
  const read = async (operation, query) => {
    if (operation === "listTrainedAccounts") return names;
    asked.push(...query.accounts);
    return [];
  };
  const { parts } = server.running;
  const filter = new JunkFilter({
    ...parts,
    store: Object.create(server.store, { read: { value: read } }),
  });
  await using writer = server.store.bodies.createWriter();
  await filter.rate({
    fields: [],
    body: await writer.finish(),
    results: { spf: { result: "none" }, dkim: [], dmarc: [] },
    listWeight: 0,
    findAccounts: async () => names,
  });
  expect(asked).toHaveLength(100);
});

test("someone a user wrote to is never junk for that user, if they authenticate", async () => {
  await using rig = await start();
  const { server, from } = rig;
  using alice = await ImapClient.logIn(server);
  await train(server, alice);
  const send = (user: string, to: string, fields = "") =>
    sendMail(server.port("submission"), { user, to, content: fields + letter("Hi", user) });
  await send("bob@example.org", "pat@friend.example");
  await send("alice@example.org", "pat@friend.example", "Auto-Submitted: auto-replied\r\n");
  expect(await from("pat@friend.example")).toStartWith("Junk:");

  await send("alice@example.org", "Pat@friend.example");
  await server.restart();
  expect(await from("pat@friend.example")).toBe("INBOX: 0; good; correspondent");
  expect(await from("other@friend.example")).toStartWith("Junk:");
  expect(await from("pat@friend.example", PILLS, { clientIp: "127.0.0.2" })).toStartWith("Junk:");
});

test("Sieve's spamtest and explain see the user's own score", async () => {
  const script = `require ["spamtestplus", "fileinto"];
    if spamtest :percent "100" { fileinto "Trash"; }`;
  const files = { "sort.sieve": script, "mail.eml": letter(PILLS) };
  await using rig = await start('sieve.before = "sort.sieve"', files);
  const { server, from } = rig;
  using alice = await ImapClient.logIn(server);
  await train(server, alice);
  await from("x@example.net");

  const flags = "--client 192.0.2.1 --helo a.example --from x@example.net --to alice@example.org";
  const { stdout } = await runPillarbox(["explain", ...flags.split(" "), "mail.eml"], {
    cwd: server.folder.path,
  });
  expect(stdout).toContain("junk score for alice@example.org: 100; junk; bayes=+100");
  expect(stdout).toContain("Trash of alice@example.org");
  expect(await readMailbox(server, { folder: "Trash" })).toHaveLength(1);
}, 20_000);
