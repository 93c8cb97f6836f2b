import { afterAll, expect, test } from "bun:test";
import { sendMail } from "../support/smtp.ts";
import { eventually } from "../support/wait.ts";
import { issueCertificate } from "./support/certificates.ts";
import { startPillarbox } from "./support/pillarbox.ts";
import { startPostfix } from "./support/postfix.ts";
import { run } from "./support/programs.ts";
import { startUnbound } from "./support/unbound.ts";

const stack = new AsyncDisposableStack();
afterAll(() => stack.disposeAsync());

const own = stack.use(await issueCertificate("mx.anchor.example.net"));
const postfix = stack.use(
  await startPostfix({
    settings: {
      smtpd_tls_chain_files: `${own.key}, ${own.cert}, ${own.ca}`,
      virtual_mailbox_domains: "static:yes",
    },
  }),
);
const port = postfix.port("smtp");

/** OpenSSL works out the digest. */
async function digest(command: string) {
  return (await run(["sh", "-c", `${command} -outform DER | sha256sum`])).slice(0, 64);
}
const KEY = await digest(`openssl pkey -in ${own.key} -pubout`);
const AUTHORITY = await digest(`openssl x509 -in ${own.ca}`);
const [WRONG, SIGNED_AS] = ["ab".repeat(32), "cd".repeat(32)];
/** More than one UDP answer holds. */
const MANY = Array.from({ length: 40 }, (_, index) => `3 1 1 ${`${index}`.padStart(64, "0")}`);

function site(name: string, ...records: string[]) {
  const tlsa = records.map((record) => `_${port}._tcp.mx.${name} TLSA ${record}\n`);
  return `${name} MX 10 mx.${name}\nmx.${name} A 127.0.0.1\n${tlsa.join("")}`;
}

const unbound = stack.use(
  await startUnbound({
    signed: [
      site("match", `3 1 1 ${KEY}`),
      site("mismatch", `3 1 1 ${WRONG}`),
      site("bogus", `3 1 1 ${SIGNED_AS}`),
      site("anchor", `2 0 1 ${AUTHORITY}`),
      site("misnamed", `2 0 1 ${AUTHORITY}`),
      site("unusable", `1 1 1 ${WRONG}`),
      site("absent"),
      site("many", ...MANY, `3 1 1 ${KEY}`),
      "alias MX 10 mx.alias\nmx.alias CNAME mx.mismatch",
      "backup MX 10 mx.bogus\nbackup MX 20 mx.match",
    ].join("\n"),
    unsigned: site("unsigned", `3 1 1 ${WRONG}`),
    tamper: (text) => text.replace(SIGNED_AS, KEY),
  }),
);

function start(validating: boolean) {
  const dns = `[dns]\nservers = ["127.0.0.1:${unbound.port}"]\nvalidating = ${validating}\n`;
  return startPillarbox(`${dns}[delivery]\nmx_port = ${port}`);
}
const server = stack.use(await start(true));

async function outcome(pillarbox, domain: string) {
  const to = `carol@${domain}`;
  await sendMail(pillarbox.port("submission"), { user: "alice@example.org", to: [to] });
  const isResult = (line) => line.to === to && ["delivered", "deferred"].includes(line.msg);
  const line = await eventually(() => pillarbox.logs.find(isResult), `a result for ${to}`, 30_000);
  return `${line.msg}: ${line.reply}`;
}

test.each([
  ["match.example.net", /^delivered/],
  ["mismatch.example.net", /^deferred: 451 4\.7\.5 .* matches none of its TLSA records/],
  ["bogus.example.net", /^deferred: 451 4\.7\.5 .*TLSA .* ESERVFAIL/],
  ["anchor.example.net", /^delivered/],
  ["misnamed.example.net", /^deferred: .* is not for mx\.misnamed/],
  ["unusable.example.net", /^delivered/],
  ["absent.example.net", /^delivered/],
  ["many.example.net", /^delivered/],
  ["alias.example.net", /^deferred: .* matches none/],
  ["backup.example.net", /^delivered/],
  ["unsigned.example.com", /^delivered/],
])("mail to %s", async (domain, expected) => {
  expect(await outcome(server, domain)).toMatch(expected);
});

test("Postfix got each of those over TLS, and none of the others", async () => {
  const messages = await postfix.waitForMail(7);
  expect(messages.filter((message) => message.includes("(using TLSv1.3"))).toHaveLength(7);
  expect(messages).toHaveLength(7);
});

test("a resolver that is not marked as validating is not believed", async () => {
  await using trusting = await start(false);
  expect(await outcome(trusting, "mismatch.example.net")).toStartWith("delivered");
});
