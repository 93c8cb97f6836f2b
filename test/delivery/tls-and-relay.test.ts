import "reflect-metadata";
import { describe, expect, test } from "bun:test";
import * as x509 from "@peculiar/x509";
import { makeSelfSigned } from "../../src/certificates/self-signed.ts";
import { deliverySection } from "../../src/config/sections/delivery.ts";
import { findHops } from "../../src/delivery/smtp/hosts.ts";
import { relayPolicy } from "../../src/delivery/smtp/security/tls-policy.ts";
import { startTestServer } from "../support/server.ts";
import { replies, startRig } from "./rig.ts";

async function makeForAddress(ip: string) {
  const algorithm = { name: "ECDSA", namedCurve: "P-256", hash: "SHA-256" };
  const keys = await crypto.subtle.generateKey(algorithm, true, ["sign", "verify"]);
  const extensions = [new x509.SubjectAlternativeNameExtension([{ type: "ip", value: ip }])];
  const made = await x509.X509CertificateGenerator.createSelfSigned({
    name: "CN=relay",
    signingAlgorithm: algorithm,
    keys,
    extensions,
  });
  const key = await crypto.subtle.exportKey("pkcs8", keys.privateKey);
  return `${x509.PemConverter.encode(key, "PRIVATE KEY")}\n${made.toString("pem")}\n`;
}

const certificate = await makeSelfSigned("first.example.net", Date.now());
const otherName = await makeSelfSigned("other.example.net", Date.now());
const notYetValid = await makeSelfSigned("first.example.net", Date.now() + 10 * 86_400_000);
const forAddress = await makeForAddress("127.0.0.1");
const forOtherAddress = await makeForAddress("127.0.0.2");

const SECRET = " s3cret pässword ";
const base64 = (text: string) => Buffer.from(text).toString("base64");
const PLAIN = base64(`\0me\0${SECRET}`);

function startRelay({ host = "[first.example.net]", trusted = certificate, more = "", ...first }) {
  const login = `relay_user = "me"\nrelay_password = "${SECRET}"`;
  const authority = trusted ? 'relay_ca_file = "ca.pem"' : "";
  return startRig({
    first: { certificate, extensions: ["AUTH LOGIN PLAIN"], ...first },
    settings: `relay_host = "${host}:PORT"\n${login}\n${authority}\n${more}`,
    files: { "ca.pem": trusted },
  });
}

describe("opportunistic TLS", () => {
  test("takes an untrusted certificate, and is kept with the connection", async () => {
    await using rig = await startRig({ first: { certificate } });
    await rig.deliver();
    await rig.deliver();
    const encrypted = { tls: true, connection: 1 };
    expect(rig.first.messages).toMatchObject([encrypted, encrypted]);
  });

  test("takes a certificate that is both untrusted and for another name", async () => {
    await using rig = await startRig({ first: { certificate: otherName } });
    await rig.deliver();
    expect(rig.first.messages).toMatchObject([{ tls: true, connection: 1 }]);
  });

  test("goes on in the clear if STARTTLS is refused", async () => {
    await using rig = await startRig({ first: { extensions: ["STARTTLS"] } });
    await rig.deliver();
    expect(rig.first.messages).toMatchObject([{ tls: false, connection: 1 }]);
  });

  test("connects again without it after a broken handshake, and then takes 530 for a delay", async () => {
    function script(command: string, { socket }) {
      if (command !== "STARTTLS") return undefined;
      socket.once("data", () => socket.end("This is no TLS at all\r\n"));
      return "220 Go on";
    }
    const zone = { "example.net": { A: ["127.0.0.1"] } };
    await using rig = await startRig({ zone, first: { extensions: ["STARTTLS"], script } });
    await rig.deliver();
    expect(rig.first.messages).toMatchObject([{ tls: false, connection: 2 }]);
    rig.first.options.script = (command, peer) =>
      command.startsWith("MAIL") ? "530 5.7.0 STARTTLS first" : script(command, peer);
    expect(await rig.attempt()).toEqual(["451 4.7.0"]);
  });

  test("ignores replies that were slipped in before the handshake", async () => {
    const script = replies({ STARTTLS: "220 Go on\r\n250 x\r\n550 Forged" });
    await using rig = await startRig({ first: { certificate, script } });
    expect(await rig.attempt()).toEqual(["250 2.0.0"]);
    expect(rig.first.messages).toMatchObject([{ tls: true }]);
  });
});

describe("a relay", () => {
  test.each([
    ["STARTTLS", {}],
    ["implicit TLS", { implicitTls: true, more: 'relay_tls = "implicit"' }],
    ["an address", { host: "127.0.0.1", certificate: forAddress, trusted: forAddress }],
    [
      "a UTF-16 CA file",
      { trusted: Buffer.from(`\ufeff${certificate}`.replaceAll("\n", "\r\n"), "utf16le") },
    ],
  ])("with %s gets one login for mail to several domains", async (_, options) => {
    await using rig = await startRelay(options);
    expect(await rig.attempt()).toEqual(["250 2.0.0"]);
    await rig.deliver({ to: ["carol@example.com"] });
    expect(rig.first.messages).toMatchObject([{ tls: true }, { tls: true }]);
    expect(rig.first.commands.filter((line) => line.startsWith("AUTH"))).toEqual([
      `AUTH PLAIN ${PLAIN}`,
    ]);
    expect(rig.dns.queries.join()).not.toContain("MX");
  });

  test("that knows only LOGIN gets that", async () => {
    const script = replies({ AUTH: "334 x", [base64("me")]: "334 y", [base64(SECRET)]: "235 OK" });
    await using rig = await startRelay({ extensions: ["AUTH=LOGIN"], script });
    expect(await rig.attempt()).toEqual(["250 2.0.0"]);
  });

  test.each([
    ["offers no STARTTLS", { certificate: undefined }],
    ["refuses STARTTLS", { script: replies({ STARTTLS: "502 No" }) }],
    ["is unknown to the public authorities", { trusted: "" }],
    ["is unknown to the CA file", { trusted: otherName }],
    ["has another name", { certificate: otherName, trusted: otherName }],
    ["has a certificate out of its dates", { certificate: notYetValid, trusted: notYetValid }],
    ["is an address, with a certificate for a name", { host: "127.0.0.1" }],
    [
      "is another address",
      { host: "127.0.0.1", certificate: forOtherAddress, trusted: forOtherAddress },
    ],
    ["has only the name from an MX record", { host: "example.net" }],
    [
      "is untrusted on implicit TLS",
      { implicitTls: true, more: 'relay_tls = "implicit"', trusted: "" },
    ],
  ])("that %s gets neither login nor mail", async (_, options) => {
    await using rig = await startRelay(options);
    expect(await rig.attempt()).toEqual(["451 4.7.5"]);
    expect(rig.first.commands.join()).not.toMatch(/AUTH|MAIL/);
  });

  test.each([
    [{ script: (line) => (line.startsWith("AUTH") ? `535 5.7.8 ${line} ${SECRET}` : undefined) }],
    [{ script: (line) => (line.startsWith("AUTH") ? `${line} ${SECRET}` : undefined) }],
    [{ extensions: ["AUTH GSSAPI"] }],
  ])("that fails the login defers, and the password shows nowhere (%#)", async (options) => {
    await using rig = await startRelay(options);
    const results = await rig.deliver();
    expect(results).toMatchObject([{ verdict: { code: 451 }, unreachable: true }]);
    expect(JSON.stringify([results, rig.logs])).not.toMatch(
      new RegExp(`s3cret|${PLAIN.slice(0, 12)}`),
    );
  });

  test("that wants a login which is not set defers", async () => {
    const first = { script: replies({ MAIL: "530 5.7.0 Log in first" }) };
    await using rig = await startRig({ first, settings: 'relay_host = "127.0.0.1:PORT"' });
    expect(await rig.attempt()).toEqual(["451 4.7.0"]);
  });

  test.each(["localhost", "[LocalHost]"])(
    "named %s needs no DNS, and may have our name",
    async (host) => {
      const first = { name: "mail.example.org" };
      await using rig = await startRig({ first, settings: `relay_host = "${host}:PORT"` });
      expect(await rig.attempt()).toEqual(["250 2.0.0"]);
      expect(rig.dns.queries).toEqual([]);
    },
  );

  test("without brackets is found by MX; one that does not exist defers", async () => {
    await using rig = await startRig({ settings: 'relay_host = "example.net:PORT"' });
    expect(await rig.attempt({ to: ["carol@example.com"] })).toEqual(["250 2.0.0"]);
    await rig.reload('relay_host = "gone.example.net:PORT"');
    expect(await rig.attempt()).toEqual(["451 4.4.4"]);
  });
});

describe("the settings", () => {
  const login = { relay_user: "me", relay_password: "x" };

  test.each([
    [{ relay_host: "[a.example]:465", ...login }, "implicit"],
    [{ relay_host: "a.example:587" }, "starttls"],
    [{ relay_host: "a.example", ...login }, "starttls"],
    [{ relay_host: "[IPv6:::1]:2525" }, "opportunistic"],
    [{ relay_host: "a.example:587", relay_tls: "Opportunistic" }, "opportunistic"],
  ])("%j mean %s", async (settings, mode) => {
    const config = { delivery: deliverySection.parse(settings), routing: { relay_login_maps: [] } };
    const [{ relay }] = await findHops({ config: () => config }, { nextHop: "", recipients: [] });
    expect(relayPolicy(config, relay, {})?.mode ?? "opportunistic").toBe(mode);
  });

  test.each([
    [{ relay_host: "smtp://a.example" }, "relay_host"],
    [{ relay_host: "a.example:0" }, "relay_host"],
    [{ relay_host: "" }, "relay_host"],
    [login, "relay_user"],
    [{ relay_host: "a.example", relay_user: "me" }, "relay_user"],
    [{ relay_host: "a.example", relay_password: "x" }, "relay_password"],
    [{ relay_host: "a.example", ...login, relay_tls: "opportunistic" }, "relay_tls"],
  ])("%j are refused at %s", (settings, key) => {
    expect(deliverySection.safeParse(settings).error?.issues).toMatchObject([{ path: [key] }]);
  });

  test("a CA file without a certificate stops the start", async () => {
    const toml = '[delivery]\nrelay_host = "localhost"\nrelay_ca_file = "ca.pem"';
    await expect(startTestServer(toml, { "ca.pem": "text" })).rejects.toThrow(
      "does not hold a certificate",
    );
  });
});
