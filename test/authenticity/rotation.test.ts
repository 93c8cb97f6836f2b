import { expect, test } from "bun:test";
import { generateKeyPairSync } from "node:crypto";
import { dkimVerify } from "mailauth/lib/dkim/verify.js";
import { dkimRecords } from "../../src/authenticity/dkim-keys.ts";
import { advanceRotations } from "../../src/authenticity/dkim-rotation.ts";
import { DAY } from "../support/authority.ts";
import { startDns } from "../support/dns.ts";
import { startMx } from "../support/mx.ts";
import { runPillarbox } from "../support/process.ts";
import { startTestServer } from "../support/server.ts";
import { sendMail } from "../support/smtp.ts";

const HOUR = 3_600_000;

async function startSite(toml = "", files = {}) {
  await using stack = new AsyncDisposableStack();
  const [dns, mx] = [stack.use(await startDns()), stack.use(await startMx())];
  const base = 'smtp.trusted_networks = ["127.0.0.1"]\n';
  const server = stack.use(await startTestServer(`${base}${toml}\n${dns.toml}${mx.toml}`, files));
  const records = (domains?) => dkimRecords(server.running.parts.config(), domains);
  const running = stack.move();
  return {
    server,
    publish: ({ name, value }) => Object.assign(dns.zone, { [name]: { TXT: [value] } }),
    records,
    selectors: async () => (await records()).map(({ selector }) => selector),
    async after(ms: number) {
      server.advanceClock(ms);
      await advanceRotations(server.running.parts);
    },
    /** Those whose signature on a new message holds. */
    async signers(domain = "example.org") {
      const count = mx.messages.length + 1;
      const content = `From: a@${domain}\r\n\r\nHello.\r\n`;
      await sendMail(server.port("smtp"), { to: ["carol@example.net"], content });
      const known = await records([domain]);
      const resolver = async (name) =>
        known.filter((one) => one.name === name).map((one) => [one.value]);
      const { results } = await dkimVerify((await mx.received(count)).at(-1).content, { resolver });
      return results
        .filter(({ status }) => status.result === "pass")
        .map(({ selector }) => selector);
    },
    [Symbol.asyncDispose]: () => running.disposeAsync(),
  };
}

test("new keys sign only once the DNS has shown both for an hour", async () => {
  await using site = await startSite();
  const rotate = () =>
    runPillarbox(["dkim", "rotate", "example.org", "--json", "-c", site.server.configPath]);
  const { stdout } = await rotate();
  expect((await rotate()).stdout).toBe(stdout);
  const [rsa, ed] = stdout
    .trim()
    .split("\n")
    .map((line) => JSON.parse(line));

  site.publish(rsa);
  site.publish({ ...ed, value: ed.value.slice(0, -8) });
  await site.after(0);
  await site.after(2 * HOUR);
  site.publish(ed);
  await site.after(HOUR);
  expect(await site.signers()).toEqual(["rsa1", "ed1"]);
  await site.after(HOUR);
  expect(await site.signers()).toEqual(["rsa2", "ed2"]);

  await site.after(13 * DAY);
  expect(await site.selectors()).toEqual(["rsa1", "ed1", "rsa2", "ed2"]);
  await site.after(DAY);
  await site.server.restart();
  expect(await site.selectors()).toEqual(["rsa2", "ed2"]);
  expect(await site.signers()).toEqual(["rsa2", "ed2"]);

  // As with a new store beside the old keys.
  await site.server.store.write("deleteValue", { kind: "dkim-rotation", key: "example.org" });
  expect(await site.signers()).toEqual(["rsa2", "ed2"]);
});

test("rotate_after makes the next keys, and asks for them to be published", async () => {
  await using site = await startSite('dkim.rotate_after = "180d"');
  await site.after(0);
  await site.after(179 * DAY);
  expect(await site.selectors()).toEqual(["rsa1", "ed1"]);
  await site.after(DAY);
  const [{ records }] = await site.server.logged("publish the new DKIM keys");
  expect(records).toEqual(["rsa2._domainkey.example.org", "ed2._domainkey.example.org"]);
  expect(await site.signers()).toEqual(["rsa1", "ed1"]);
});

test("the admin's key signs under its own selector, also for a domain that is not hosted", async () => {
  const { privateKey } = generateKeyPairSync("rsa", { modulusLength: 1024 });
  const pem = `\ufeff${privateKey.export({ type: "pkcs1", format: "pem" })}`.replaceAll(
    "\n",
    "\r\n",
  );
  const key = (domain) => `{ domain = "${domain}", selector = "2019", path = "old.private" }`;
  const toml = `dkim.keys = [${key("example.org")}, ${key("other.example")}]`;
  await using site = await startSite(toml, { "old.private": pem });
  expect(await site.signers()).toEqual(["2019"]);
  expect(await site.signers("other.example")).toEqual(["2019"]);
  await expect(startSite(toml, { "old.private": "text" })).rejects.toThrow(
    "old.private as a DKIM key",
  );
  const weak = generateKeyPairSync("rsa", { modulusLength: 768 }).privateKey;
  const files = { "old.private": weak.export({ type: "pkcs1", format: "pem" }) };
  await expect(startSite(toml, files)).rejects.toThrow("under 1024 bits");
});
