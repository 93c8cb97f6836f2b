import { expect, test } from "bun:test";
import { once } from "node:events";
import net from "node:net";
import { Duplex } from "node:stream";
import tls from "node:tls";
import { PASSWORD } from "../support/config.ts";
import { startDns } from "../support/dns.ts";
import { readMailbox } from "../support/mailbox.ts";
import { connectAs, proxied, proxyV2 } from "../support/proxy.ts";
import { startTestServer } from "../support/server.ts";
import { SmtpClient } from "../support/smtp.ts";
import { Wire } from "../support/wire.ts";

const TRUSTED = 'smtp.trusted_networks = ["127.0.0.0/8", "198.51.100.1"]\n';
const XCLIENT = 'smtp.xclient_networks = "127.0.0.1"\n';
const OUTSIDE = { to: "someone@example.net" };

async function greeted(wire: Wire) {
  const client = new SmtpClient(wire);
  await client.dialog("S: 220\nC: EHLO client.example.net\nS: 250");
  return client;
}

test("a proxied address decides trust and SPF, and stands in the log and the header", async () => {
  await using dns = await startDns({ "example.net": { TXT: ["v=spf1 ip4:192.0.2.7 -all"] } });
  await using server = await startTestServer(
    `${proxied("smtp")}${TRUSTED}dns.servers = "127.0.0.1:${dns.port}"`,
  );
  using stranger = await greeted(await connectAs(server.port("smtp"), "192.0.2.7"));
  expect(await stranger.send()).toStartWith("250 ");
  expect(await stranger.send(OUTSIDE)).toStartWith("554 ");
  expect((await readMailbox(server))[0]).toMatch(/spf=pass.*\(\[192\.0\.2\.7\]\)/s);
  expect((await server.logged("accepted"))[0]).toMatchObject({
    ip: "192.0.2.7",
    proxy: "127.0.0.1",
  });

  using friend = await greeted(await connectAs(server.port("smtp"), "198.51.100.1"));
  await friend.dialog("C: MAIL FROM:<>\nS: 250\nC: RCPT TO:<someone@example.net>\nS: 250");
});

test("a client that the proxy does not name gets none of the proxy's trust", async () => {
  await using server = await startTestServer(proxied("smtp") + TRUSTED);
  const local = proxyV2(Buffer.of(127, 0, 0, 1), Buffer.of(127, 0, 0, 1), 1).fill(0x20, 12, 13);
  for (const header of ["PROXY UNKNOWN\r\n", local]) {
    const wire = await Wire.connect(server.port("smtp"));
    wire.write(header);
    using client = await greeted(wire);
    expect(await client.send(OUTSIDE)).toStartWith("554 ");
  }
});

test("a proxy must send a header, and no one else may", async () => {
  await using server = await startTestServer(proxied("smtp"));
  using wire = await Wire.connect(server.port("smtp"));
  wire.write("EHLO there\r\n");
  expect(await wire.closed()).toBe("");
  await server.logged("bad PROXY header: the connection starts with something else");
  using direct = await SmtpClient.open(server.port("smtp"), { clientIp: "127.0.0.2" });
  expect(await direct.command("PROXY TCP4 192.0.2.1 127.0.0.1 1 25")).toStartWith("500 ");
});

test("a proxied client may not log in without TLS", async () => {
  await using server = await startTestServer(proxied("imap"));
  using wire = await connectAs(server.port("imap"), "2001:db8::1");
  expect(await wire.line()).toContain("LOGINDISABLED");
  wire.write(`a LOGIN alice@example.org "${PASSWORD}"\r\n`);
  expect(await wire.line()).toStartWith("a NO");
});

test("XCLIENT replaces the client once, and starts again at the greeting", async () => {
  await using server = await startTestServer(TRUSTED + XCLIENT);
  using client = await SmtpClient.open(server.port("smtp"));
  expect(await client.command("EHLO proxy")).toContain("XCLIENT NAME ADDR");
  await client.dialog(`
    C: XCLIENT ADDR=nonsense
    S: 501
    C: XCLIENT HELO=a+0D+0Ab
    S: 501
    C: XCLIENT HELO=real.example.net PROTO=SMTP
    S: 220
    C: EHLO proxy
    S: 250
    C: MAIL FROM:<>
    S: 250
    C: RCPT TO:<someone@example.net>
    S: 554
    C: XCLIENT ADDR=192.0.2.1
    S: 503
    C: RSET
    S: 250
    C: xclient addr=ipv6:2001:DB8:0::1 name=[UNAVAILABLE]
    S: 220
    C: XCLIENT ADDR=127.0.0.1
    S: 550`);
  expect(await client.command("EHLO proxy")).not.toContain("XCLIENT");
  expect(await client.send()).toStartWith("250 ");
  expect((await readMailbox(server))[0]).toMatch(
    /from real\.example\.net \(\[IPv6:2001:db8::1\]\).*with SMTP/s,
  );
  expect((await server.logged("accepted"))[0].ip).toBe("2001:db8::1");
});

test("XCLIENT gives a login and a name", async () => {
  const restrictions =
    'policy.client_restrictions = "check_client_access inline:{bad.test=REJECT}"';
  await using server = await startTestServer(XCLIENT + restrictions);
  const become = async (listener: string, attributes: string) => {
    const client = await SmtpClient.open(server.port(listener));
    client.wire.write(`XCLIENT ADDR=192.0.2.1 ${attributes}\r\n`);
    return greeted(client.wire);
  };
  using user = await become("submission", "LOGIN=bob@example.org");
  expect(await user.send({ from: "alice@example.org" })).toStartWith("553 ");
  expect(await user.send({ from: "bob@example.org" })).toStartWith("250 ");
  using named = await become("smtp", "NAME=bad.test");
  expect(await named.send()).toStartWith("554 ");
  using unknown = await SmtpClient.open(server.port("submission"));
  expect(await unknown.command("XCLIENT LOGIN=nobody")).toStartWith("550 ");
});

test("XFORWARD is for the log of one message, and both commands need authority", async () => {
  await using server = await startTestServer(`${XCLIENT}smtp.xforward_networks = "127.0.0.1"`);
  using client = await SmtpClient.open(server.port("smtp"));
  await client.dialog("C: XFORWARD ADDR=192.0.2.9\nS: 250\nC: XFORWARD IDENT=Q1\nS: 250");
  await client.send();
  await client.send();
  const [first, second] = await server.logged("accepted", 2);
  expect(first).toMatchObject({
    ip: "127.0.0.1",
    original_ip: "192.0.2.9",
    original_queue_id: "Q1",
  });
  expect(second.original_ip).toBeUndefined();

  using other = await SmtpClient.open(server.port("smtp"), { clientIp: "127.0.0.2" });
  expect(await other.command("EHLO other")).not.toMatch(/XCLIENT|XFORWARD/);
  await other.dialog("C: XCLIENT ADDR=192.0.2.9\nS: 550\nC: XFORWARD ADDR=192.0.2.9\nS: 550");
});

test("EHLO keywords are hidden for a listener, or a network", async () => {
  await using server = await startTestServer(`
    listen.smtp = { address = "127.0.0.1:0", hide_keywords = ["chunking", "SIZE"] }
    smtp.hide_keywords."127.0.0.2" = "STARTTLS"`);
  using usual = await SmtpClient.open(server.port("smtp"));
  const offer = await usual.command("EHLO a");
  expect(offer).toContain("STARTTLS");
  expect(offer).not.toMatch(/CHUNKING|SIZE/);
  using special = await SmtpClient.open(server.port("smtp"), { clientIp: "127.0.0.2" });
  expect(await special.command("EHLO a")).not.toContain("STARTTLS");
  expect(await special.command("STARTTLS")).toStartWith("502 ");
});

test("the PROXY header and the start of implicit TLS may come in one packet", async () => {
  await using server = await startTestServer(proxied("imaps"));
  const plain = net.connect(server.port("imaps"), "127.0.0.1");
  const unsent = [Buffer.from("PROXY TCP4 192.0.2.1 127.0.0.1 4000 993\r\n")];
  const socket = new Duplex({
    read() {},
    write: (chunk, _, done) => void plain.write(Buffer.concat([...unsent.splice(0), chunk]), done),
  });
  plain.on("data", (chunk) => socket.push(chunk));
  const [greeting] = await once(tls.connect({ socket, rejectUnauthorized: false }), "data");
  plain.destroy();
  expect(String(greeting)).toStartWith("* OK");
});
