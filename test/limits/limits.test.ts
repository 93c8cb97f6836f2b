import { expect, test } from "bun:test";
import { Rates } from "../../src/policy/rate-limits.ts";
import { PASSWORD } from "../support/config.ts";
import { connectAs, proxied } from "../support/proxy.ts";
import { startTestServer, type TestServer } from "../support/server.ts";
import { SmtpClient, sendMail } from "../support/smtp.ts";
import type { Wire } from "../support/wire.ts";

/** Its connections stay open until it is disposed of. */
function clientsOf(server: TestServer, listener: string) {
  const wires: Wire[] = [];
  return {
    wires,
    async greeting(ip: string) {
      const wire = await connectAs(server.port(listener), ip);
      wires.push(wire);
      return wire.line();
    },
    [Symbol.dispose]() {
      for (const wire of wires) wire[Symbol.dispose]();
    },
  };
}

async function logIn(wire: Wire) {
  wire.write("a STARTTLS\r\n");
  await wire.line();
  await wire.startTls();
  wire.write(`b LOGIN alice@example.org "${PASSWORD}"\r\n`);
  expect(await wire.line()).toStartWith("b OK");
}

test("connections count by /64, and not from loopback or trusted networks", async () => {
  await using server = await startTestServer(
    `${proxied("smtp")}limits.connections = 2\nsmtp.trusted_networks = "192.0.2.1"`,
  );
  using clients = clientsOf(server, "smtp");
  for (const ip of ["2001:db8::1", "2001:db8::2", "2001:db8:0:1::1"]) {
    expect(await clients.greeting(ip)).toStartWith("220 ");
  }
  expect(await clients.greeting("2001:db8::3")).toStartWith("421 ");
  expect(await clients.greeting("2001:db8::4")).toStartWith("421 ");
  expect(await server.logged("too many connections")).toMatchObject([{ limit: "connections" }]);
  for (const ip of Array(3).fill(["127.0.0.1", "192.0.2.1"]).flat()) {
    expect(await clients.greeting(ip)).toStartWith("220 ");
  }
});

test("connections that have logged in do not count", async () => {
  await using server = await startTestServer(`${proxied("imap")}limits.connections = 1`);
  using clients = clientsOf(server, "imap");
  await clients.greeting("192.0.2.1");
  await logIn(clients.wires[0]);
  expect(await clients.greeting("192.0.2.1")).toStartWith("* OK");
  expect(await clients.greeting("192.0.2.1")).toStartWith("* BYE");
});

test("connections and handshakes are limited for a minute", async () => {
  await using server = await startTestServer(
    `${proxied("imap")}limits = { connection_rate = 2, tls_rate = 1 }`,
  );
  using clients = clientsOf(server, "imap");
  for (const start of ["* OK", "* OK", "* BYE"]) {
    expect(await clients.greeting("192.0.2.1")).toStartWith(start);
  }
  await logIn(clients.wires[0]);
  await expect(logIn(clients.wires[1])).rejects.toThrow();
  server.advanceClock(60_000);
  expect(await clients.greeting("192.0.2.1")).toStartWith("* OK");
  await logIn(clients.wires[3]);
});

test("strangers from many addresses give way, and users never do", async () => {
  await using server = await startTestServer(
    `limits.user_connections = 0\n${proxied("imap", ", max_connections = 4")}`,
  );
  using clients = clientsOf(server, "imap");
  await clients.greeting("192.0.2.1");
  const [user] = clients.wires;
  await logIn(user);
  // From where a user has logged in before, a slow login outlasts them all.
  await clients.greeting("192.0.2.1");
  for (let host = 1; host <= 20; host++) await clients.greeting(`198.51.100.${host}`);
  expect(await clients.wires[2].closed()).toContain("Too many connections");
  await logIn(clients.wires[1]);

  expect(await clients.greeting("192.0.2.2")).toStartWith("* OK");
  await logIn(clients.wires.at(-1) as Wire);
  user.write("c NOOP\r\n");
  expect(await user.line()).toStartWith("c OK");
});

test("on a full SMTP port the greediest client gives way, and the others after a while", async () => {
  await using server = await startTestServer(proxied("smtp", ", max_connections = 2"));
  using clients = clientsOf(server, "smtp");
  for (const [host, code] of [
    [1, 220],
    [1, 220],
    [1, 421],
    [2, 220],
    [3, 421],
  ]) {
    expect(await clients.greeting(`192.0.2.${host}`)).toStartWith(`${code} `);
  }
  expect(await clients.wires[0].closed()).toStartWith("421 ");
  server.advanceClock(30_000);
  expect(await clients.greeting("192.0.2.3")).toStartWith("220 ");
});

test("messages and recipients are limited for each client, over its connections", async () => {
  await using server = await startTestServer(
    'limits = { message_rate = 2, recipient_rate = 3 }\nsmtp.trusted_networks = "127.0.0.3"',
  );
  const send = (clientIp: string, to = ["alice@example.org"]) =>
    sendMail(server.port("smtp"), { clientIp, to });
  for (const code of ["250 ", "250 ", "450 4.7.1 Too many messages"]) {
    expect(await send("127.0.0.1")).toStartWith(code);
    expect(await send("127.0.0.3")).toStartWith("250 ");
  }
  expect(await send("127.0.0.2", Array(4).fill("bob@example.org"))).toContain("many recipients");
  server.advanceClock(60_000);
  expect(await send("127.0.0.1")).toStartWith("250 ");
});

test("after ten errors, refusals come late", async () => {
  await using server = await startTestServer('limits.error_delay = "300ms"');
  using client = await SmtpClient.open(server.port("smtp"));
  for (let errors = 0; errors < 10; errors++) await client.command("WHAT");
  const start = performance.now();
  expect(await client.command("WHAT")).toStartWith("500 ");
  expect(performance.now() - start).toBeGreaterThan(290);
});

test("an account's limit holds over connections and a restart, for a day", async () => {
  await using server = await startTestServer(
    'limits = { daily_recipients = 3, daily_recipients_by_user = { "Alice@example.org" = 0 } }',
  );
  const to = ["alice@example.org", "bob@example.org"];
  const send = (user: string) => sendMail(server.port("submission"), { user, to });
  const replies = await Promise.all([1, 2, 3].map(() => send("bob@example.org")));
  expect(replies.map((reply) => reply.slice(0, 3)).sort()).toEqual(["250", "450", "450"]);
  await server.restart();
  expect(await send("bob@example.org")).toStartWith("450 4.7.1 bob@example.org may send to 3 ");
  for (const _ of [1, 2]) expect(await send("alice@example.org")).toStartWith("250 ");
  server.advanceClock(24 * 3_600_000);
  expect(await send("bob@example.org")).toStartWith("250 ");
});

test("the counters are bounded, and old ones go", () => {
  let now = 0;
  const rates = new Rates(() => now);
  for (let client = 0; client < 30_000; client++) rates.excess(String(client), 1);
  expect(rates.size).toBe(20_000);
  now += 60_000;
  rates.excess("late", 1);
  expect(rates.size).toBe(1);
});
