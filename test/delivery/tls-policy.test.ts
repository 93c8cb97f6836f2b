import { describe, expect, test } from "bun:test";
import { createHash, X509Certificate } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:tls";
import { byTlsa } from "../../src/delivery/smtp/security/verify.ts";
import { makeAuthority } from "../support/authority.ts";
import { startDns } from "../support/dns.ts";
import { queryStore } from "../support/engine.ts";
import { waitForMail } from "../support/mailbox.ts";
import { startMx } from "../support/mx.ts";
import { startTestServer } from "../support/server.ts";
import { SmtpClient } from "../support/smtp.ts";
import { Wire } from "../support/wire.ts";
import { replies, startRig } from "./rig.ts";

const [authority, stranger] = [await makeAuthority(), await makeAuthority("Stranger")];
const joined = ({ key, cert }) => key + cert;
const good = await authority.issue(["first.example.net"]);
const leaf = new X509Certificate(good.cert);
const publicKey = leaf.publicKey.export({ type: "spki", format: "der" });
const sha256 = (bytes) => createHash("sha256").update(bytes).digest();
const SHOWN = {
  good: joined(good),
  untrusted: joined(await stranger.issue(["first.example.net"])),
  expired: joined(await authority.issue(["first.example.net"], -1)),
  misnamed: joined(await authority.issue(["other.example"])),
  "expired and misnamed": joined(await authority.issue(["other.example"], -1)),
  "untrusted and misnamed": joined(await stranger.issue(["other.example"])),
  none: undefined,
};
const FILES = { "ca.pem": authority.pem, "stranger.pem": stranger.pem };
const CA = 'tls_ca_file = "ca.pem"\n';
const entry = (policy: string, key = "example.net") =>
  `${CA}tls_policy_maps = "inline:{ { ${key} = ${policy} } }"`;

test.each([
  ["none", "good", "clear"],
  ["may", "none", "clear"],
  ["may", "untrusted", "tls"],
  ["encrypt", "none", "451 4.7.5"],
  ["Encrypt ciphers=high protocols=>=TLSv1.3", "untrusted", "tls"],
  ["verify", "good", "tls"],
  ["verify", "untrusted", "451 4.7.5"],
  ["verify", "expired", "451 4.7.5"],
  ["verify", "misnamed", "451 4.7.5"],
  ["verify match=a.example:other.example", "misnamed", "tls"],
  ["verify match=other.example", "expired and misnamed", "451 4.7.5"],
  ["verify match=other.example", "untrusted and misnamed", "451 4.7.5"],
  ["verify match=first.example.net tafile=stranger.pem", "untrusted", "tls"],
  ["verify tafile=stranger.pem", "good", "451 4.7.5"],
  ["secure", "good", "tls"],
  ["secure", "misnamed", "451 4.7.5"],
  [`fingerprint match=${leaf.fingerprint256}`, "good", "tls"],
  [`fingerprint match=${leaf.fingerprint}|${sha256(publicKey).toString("hex")}`, "good", "tls"],
  [`fingerprint match=${leaf.fingerprint256}`, "untrusted", "451 4.7.5"],
  ["dane-only", "good", "451 4.7.5"],
  ["fingerprint", "good", "451 4.3.5"],
  ["verfy", "good", "451 4.3.5"],
  ["verify mach=x", "good", "451 4.3.5"],
])("%s, with the certificate %s: %s", async (policy, shown, outcome) => {
  const first = { certificate: SHOWN[shown] };
  await using rig = await startRig({ first, settings: entry(policy), files: FILES });
  const [status] = await rig.attempt();
  const sent = [...rig.first.messages, ...rig.second.messages];
  expect(sent.map(({ tls }) => (tls ? "tls" : "clear"))[0] ?? status).toBe(outcome);
});

test("a host that answers STARTTLS with 502 is passed over, and the mail never bounces", async () => {
  const first = { certificate: SHOWN.good, script: replies({ STARTTLS: "502 5.5.1 No" }) };
  const second = { certificate: SHOWN.good };
  await using rig = await startRig({ first, second, settings: 'tls = "encrypt"' });
  rig.second.options.script = first.script;
  expect(await rig.attempt()).toEqual(["451 4.7.5"]);
  rig.second.options.script = undefined;
  expect(await rig.attempt()).toEqual(["250 2.0.0"]);
  expect([rig.first.messages, rig.second.messages]).toMatchObject([[], [{ tls: true }]]);
});

test("where TLS is required, our own name bounces mail only if it is said under TLS", async () => {
  const first = { name: "mail.example.org" };
  await using clear = await startRig({ first, settings: 'tls = "encrypt"' });
  expect(await clear.attempt()).toEqual(["451 4.7.5"]);
  const secured = { ...first, certificate: SHOWN.good };
  await using real = await startRig({ first: secured, settings: 'tls = "encrypt"' });
  expect(await real.attempt()).toEqual(["554 5.4.6"]);
});

test("an entry for a parent domain holds below it, and none weakens a login", async () => {
  const first = { certificate: SHOWN.untrusted };
  await using rig = await startRig({ first, settings: entry("verify", ".net"), files: FILES });
  expect(await rig.attempt()).toEqual(["451 4.7.5"]);
  const relay = '\nrelay_host = "[first.example.net]:PORT"\nrelay_user = "a"\nrelay_password = "b"';
  await rig.reload(entry("encrypt", "[first.example.net]:PORT") + relay);
  expect(await rig.attempt()).toEqual(["451 4.7.5"]);
  expect(rig.first.commands.join()).not.toContain("AUTH");
});

describe("a relay with a login", () => {
  const LOGIN = '\nrelay_user = "a"\nrelay_password = "b"';
  const NAMED = '\nrelay_host = "[first.example.net]:PORT"';
  const BY_MX = '\nrelay_host = "example.net:PORT"';
  const pinned = new X509Certificate(SHOWN.untrusted).fingerprint256;

  async function attempt(shown: string, settings: string) {
    const first = { certificate: SHOWN[shown], extensions: ["AUTH PLAIN"] };
    await using rig = await startRig({ first, settings, files: FILES });
    const [status] = await rig.attempt();
    return { status, gotLogin: rig.first.commands.some((line) => line.startsWith("AUTH")) };
  }

  test.each([
    [`fingerprint match=${pinned}`, "untrusted", ""],
    ["secure match=other.example", "misnamed", ""],
    ["secure", "untrusted", '\nrelay_ca_file = "stranger.pem"'],
  ])("gets it once it meets its entry (%#)", async (policy, shown, more) => {
    const settings = entry(policy, "[first.example.net]:PORT") + NAMED + LOGIN + more;
    expect(await attempt(shown, settings)).toEqual({ status: "250 2.0.0", gotLogin: true });
  });

  test.each([
    ["an entry of verify", entry("verify") + BY_MX + LOGIN],
    [
      "relay_tls of opportunistic",
      `${CA}${BY_MX}\nrelay_tls = "opportunistic"
      [routing]\nrelay_login_maps = "inline:{example.net=a:b}"`,
    ],
  ])("is not believed by the name in an MX record, even with %s", async (_, settings) => {
    expect(await attempt("good", settings)).toEqual({ status: "451 4.7.5", gotLogin: false });
  });
});

test("our certificate goes to a server that asks for one", async () => {
  const options = { ...good, ca: authority.pem, requestCert: true };
  const names: string[] = [];
  const server = createServer(options, (socket) => {
    names.push(socket.getPeerCertificate().subject.CN);
    socket.on("error", () => {}).end("421 Enough\r\n");
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  await using _ = server;
  const relay = `relay_host = "[first.example.net]:${server.address().port}"\nrelay_tls = "implicit"`;
  const files = { ...FILES, "ours.pem": joined(await authority.issue(["mail.example.org"])) };
  const settings = `${CA}${relay}\ntls_cert = "ours.pem"\ntls_key = "ours.pem"`;
  await using rig = await startRig({ settings, files });
  await rig.deliver();
  expect(names).toEqual(["mail.example.org"]);
});

describe("a trust anchor in TLSA", () => {
  const root = new X509Certificate(authority.pem);
  const digest = { usage: 2, selector: 0, matchingType: 1, certificate: sha256(root.raw) };
  const judge = (record, pems: string[]) => {
    const chain = pems.map((pem) => new X509Certificate(pem));
    return byTlsa([record], ["first.example.net"], Date.now())({ chain })?.type ?? "good";
  };

  test.each([
    ["good", "good"],
    ["untrusted", "validation-failure"],
    ["expired", "certificate-expired"],
    ["misnamed", "certificate-host-mismatch"],
  ])("shown beside the certificate %s gives %s", (shown, outcome) => {
    expect(judge(digest, [SHOWN[shown], authority.pem])).toBe(outcome);
  });

  test("must be in the chain, unless the DNS has it in full", () => {
    expect(judge(digest, [good.cert])).toBe("validation-failure");
    expect(judge({ ...digest, matchingType: 0, certificate: root.raw }, [good.cert])).toBe("good");
  });
});

describe("REQUIRETLS", () => {
  async function submit(server, parameter: string, header = "") {
    using client = await SmtpClient.open(server.port("submissions"), {
      tls: true,
      user: "alice@example.org",
    });
    expect(await client.command(`MAIL FROM:<alice@example.org>${parameter}`)).toStartWith("250");
    await client.command("RCPT TO:<carol@example.net>");
    await client.command("DATA");
    await client.command(`${header}From: alice@example.org\r\n\r\nThe secret.\r\n.`);
  }

  async function startSite(mx) {
    const dns = await startDns({ "first.example.net": { A: ["127.0.0.1"] } });
    const toml = `${dns.toml}[delivery]\n${CA}relay_host = "[first.example.net]:${mx.port}"`;
    return { dns, server: await startTestServer(toml, FILES) };
  }

  test("is passed on over verified TLS, and its bounce has no body", async () => {
    const script = replies({ ".": "550 5.0.0 No" });
    using mx = await startMx({ certificate: SHOWN.good, extensions: ["REQUIRETLS"], script });
    const site = await startSite(mx);
    using _ = site.dns;
    await using server = site.server;
    await submit(server, " REQUIRETLS");
    const [bounce] = await waitForMail(server);
    expect(mx.commands).toContain("MAIL FROM:<alice@example.org> REQUIRETLS");
    expect(bounce).not.toContain("The secret.");
  });

  test.each([
    ["good", [], "451 4.7.30"],
    ["untrusted", ["REQUIRETLS"], "451 4.7.5"],
  ])(
    "waits at a relay with the certificate %s that offers %j",
    async (shown, extensions, status) => {
      const first = { certificate: SHOWN[shown], extensions };
      const settings = `${CA}relay_host = "[first.example.net]:PORT"`;
      await using rig = await startRig({ first, settings, files: FILES });
      // The session that this leaves in the pool must not be used for the next.
      expect(await rig.attempt()).toEqual(["250 2.0.0"]);
      expect(await rig.attempt({ tls: "required" })).toEqual([status]);
    },
  );

  test("TLS-Required: No is noted on arrival, unless the parameter overrules it", async () => {
    await using server = await startTestServer();
    for (const parameter of ["", " REQUIRETLS"]) {
      await submit(server, parameter, "TLS-Required:  no \r\n");
    }
    const rows = await queryStore(server, "SELECT details FROM queue_messages");
    expect(rows.map(([details]) => JSON.parse(details).tls).sort()).toEqual([
      "optional",
      "required",
    ]);
  });

  test("trusts no MX record that nothing vouches for", async () => {
    const first = { certificate: SHOWN.good, extensions: ["REQUIRETLS"] };
    await using rig = await startRig({ first, settings: CA, files: FILES });
    expect(await rig.attempt({ tls: "required" })).toEqual(["451 4.7.10"]);
    await rig.reload(entry("verify"));
    expect(await rig.attempt({ tls: "required" })).toEqual(["451 4.7.10"]);
    await rig.reload(entry("secure"));
    expect(await rig.attempt({ tls: "required" })).toEqual(["250 2.0.0"]);
  });

  test("is refused in the clear, as is all on a listener with require_tls", async () => {
    const strict = '{ address = "127.0.0.1:0", require_tls = true }';
    await using server = await startTestServer(`listen.smtp = ${strict}\nlisten.imap = ${strict}`);
    using user = await SmtpClient.open(server.port("submission"), { user: "alice@example.org" });
    expect(await user.command("MAIL FROM:<alice@example.org> REQUIRETLS")).toStartWith("530 5.7.0");

    using client = await SmtpClient.open(server.port("smtp"));
    expect(await client.command("MAIL FROM:<>")).toStartWith("530 5.7.0");
    await client.command("STARTTLS");
    await client.wire.startTls();
    await client.command("EHLO client.example.net");
    expect(await client.command("MAIL FROM:<>")).toStartWith("250");

    using imap = await Wire.connect(server.port("imap"));
    expect(await imap.line()).toContain("LOGINDISABLED");
  });
});
