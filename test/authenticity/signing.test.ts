import { expect, test } from "bun:test";
import { readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { dkimVerify } from "mailauth/lib/dkim/verify.js";
import { dkimRecords } from "../../src/authenticity/dkim-keys.ts";
import { Signer } from "../../src/authenticity/signing.ts";
import { CONTENT, NOTHING_KEPT, startRig } from "../delivery/rig.ts";
import { startTestServer } from "../support/server.ts";

async function startSigning(domains?: string[]) {
  const rig = await startRig({ domains });
  const records = await dkimRecords(rig.config);
  const resolver = async (wanted: string) =>
    records.filter(({ name }) => name === wanted).map(({ value }) => [value]);
  return Object.assign(rig, {
    /** The message as the other server got it. */
    async send(content: string) {
      await rig.deliver({ content, internal: true, trace: "Received: by us\r\n" });
      return rig.first.messages.at(-1).content;
    },
    /** The domain of each signature that holds. */
    async signers(message: string) {
      const { results } = await dkimVerify(Buffer.from(message, "latin1"), { resolver });
      return results
        .filter(({ status }) => status.result === "pass")
        .map((one) => one.signingDomain);
    },
  });
}

test("both signatures cover what is sent, however odd the message", async () => {
  await using rig = await startSigning();
  for (const content of [
    CONTENT,
    "From: alice@example.org\r\n",
    "From: alice@example.org\r\n\r\n",
    "From: alice@example.org\r\n\r\n\r\n\r\nlate \t start  \r\n\r\n\r\n",
    "FROM:alice@example.org\r\nTo: a@b\r\nTo: c@d\r\nSubject: \xc3\xa0\r\n\tb \r\n\r\n\xff\r\n",
    ...[50, 51].map((count) => `From: alice@example.org\r\n${"To: a@b\r\n".repeat(count)}\r\n`),
    `${CONTENT}.\r\nbare\rreturn \r.\r\r\nno line end `,
  ]) {
    expect(await rig.signers(await rig.send(content))).toEqual(["example.org", "example.org"]);
  }
});

test("an added From or Subject breaks them, and an added Received does not", async () => {
  await using rig = await startSigning();
  const message = await rig.send(CONTENT);
  expect(await rig.signers(`From: boss@example.org\r\n${message}`)).toEqual([]);
  expect(await rig.signers(`Subject: Pay up\r\n${message}`)).toEqual([]);
  expect(await rig.signers(`Received: by them\r\n${message}`)).toHaveLength(2);
});

test("the key is that of the nearest hosted domain", async () => {
  await using rig = await startSigning(["example.org", "shop.example.org", "bücher.example"]);
  for (const [from, domain] of [
    ["A <a@EXAMPLE.org>", "example.org"],
    ["a@news.example.org", "example.org"],
    ["a@eu.shop.example.org", "shop.example.org"],
    ["a@b\xc3\xbccher.example", "xn--bcher-kva.example"],
  ]) {
    const message = await rig.send(`From: ${from}\r\n\r\nHello.\r\n`);
    expect(await rig.signers(message)).toEqual([domain, domain]);
  }
  expect(await rig.send('From: "a@example.org" <a@notexample.org>\r\n')).not.toContain("DKIM");
});

test("the signature is the same wherever the message is split", async () => {
  await using rig = await startSigning();
  const bytes = Buffer.from(`${CONTENT}--b\r\n\r\npart \t \r\n \r\n\r\n--b--  \r\n\r\n`);
  const signer = new Signer(NOTHING_KEPT);
  const signatures = new Set();
  for (let at = 0; at <= bytes.length; at++) {
    async function* halves() {
      yield* [bytes.subarray(0, at), bytes.subarray(at)];
    }
    signatures.add(await signer.sign(rig.config, halves(), 1e12));
  }
  expect([...signatures]).toEqual([expect.stringContaining("bh=")]);
});

test("mail waits while its key is missing or damaged", async () => {
  await using rig = await startSigning();
  const path = rig.folder.join("data/dkim/example.org.ed1.pem");
  const key = readFileSync(path);
  for (const spoil of [() => rmSync(path), () => writeFileSync(path, "junk")]) {
    spoil();
    expect(await rig.attempt({ internal: true })).toEqual(["451 4.3.0"]);
  }
  expect(rig.first.connections).toBe(0);
  expect(rig.logs.join()).toContain("example.org.ed1.pem");
  writeFileSync(path, key);
  expect(await rig.signers(await rig.send(CONTENT))).toHaveLength(2);
});

test("keys are made at start and at reload, kept private, and never replaced", async () => {
  await using server = await startTestServer();
  const path = server.folder.join("data/dkim/example.org.rsa1.pem");
  const key = readFileSync(path, "utf8");
  await server.reload('domains = ["example.org", "example.com"]');
  expect(statSync(server.folder.join("data/dkim/example.com.ed1.pem")).mode & 0o777).toBe(0o600);
  expect(readFileSync(path, "utf8")).toBe(key);

  writeFileSync(path, "junk");
  await expect(server.reload("")).rejects.toThrow(path);
  expect(readFileSync(path, "utf8")).toBe("junk");
});
