import { expect, test } from "bun:test";
import { createToken } from "../../src/http/tokens.ts";
import { logIn, postLogin, request } from "../support/http.ts";
import { startMx } from "../support/mx.ts";
import { runPillarbox } from "../support/process.ts";
import { startTestServer } from "../support/server.ts";
import { sendMail } from "../support/smtp.ts";
import { Wire } from "../support/wire.ts";

test("counts mail, refusals and logins, and names no one", async () => {
  await using mx = await startMx();
  await using server = await startTestServer(`delivery.relay_host = "[127.0.0.1]:${mx.port}"`);
  const content = 'Message-ID: <,"msg":"failed"}@example.org>\r\n\r\nHello\r\n';
  const user = "alice@example.org";
  await sendMail(server.port("submission"), {
    user,
    content,
    to: ["bob@example.org", "ann@example.net"],
  });
  await sendMail(server.port("smtp"), { to: "nobody@example.org" });
  await server.logged("delivered", 2);

  const text = await (await request(server, "/metrics")).text();
  expect(text.split("\n")).toEqual(
    expect.arrayContaining([
      'pillarbox_messages_accepted_total{listener="submission"} 1',
      'pillarbox_messages_accepted_total{listener="smtp"} 0',
      'pillarbox_deliveries_total{result="local"} 1',
      'pillarbox_deliveries_total{result="remote"} 1',
      'pillarbox_deliveries_total{result="failed"} 0',
      'pillarbox_refusals_total{kind="permanent"} 1',
      'pillarbox_logins_total{result="accepted"} 1',
      'pillarbox_health_check_ok{check="store"} 1',
      'pillarbox_queue_messages{state="waiting"} 0',
    ]),
  );
  expect(text).not.toMatch(/example|127\.0/);

  expect(await server.store.read("listTraffic", 0)).toEqual([]);
  await server.restart();
  const hours = await server.store.read("listTraffic", 0);
  const sum = (kind: "received" | "sent" | "refused") =>
    hours.reduce((all, one) => all + one[kind], 0);
  expect([sum("received"), sum("sent"), sum("refused")]).toEqual([1, 1, 1]);
});

test("counts by listener, kind and result, and leaves trials out", async () => {
  await using server = await startTestServer(`
    listen.https = "127.0.0.1:0"
    http = { proxy_networks = "127.0.0.2", admins = "alice@example.org" }
    delivery.relay_host = "[127.0.0.1]:9"
    limits.daily_recipients = 1
    bans.maxretry = 1`);
  const token = { name: "shop", scope: "send", account: "alice@example.org" };
  const headers = { authorization: `Bearer ${await createToken(server.store, token)}` };
  const post = { method: "POST", headers, body: '{"to": "ann@example.net"}' };
  const send = async () => (await request(server, "/api/v1/messages", post, "https")).status;
  expect([await send(), await send()]).toEqual([200, 429]);
  const [{ size }] = await server.logged("accepted");
  await server.logged("deferred");
  await sendMail(server.port("smtp"), { to: "<bad" });

  const admin = await logIn(server);
  const trial = await admin.post("/admin/explain", { client: "192.0.2.1", to: "ann@example.net" });
  expect(await trial.text()).toContain("Relay access denied");
  const stranger = { headers: { via: "1.1 proxy" }, listener: "https", password: "wrong" };
  expect((await postLogin(server, stranger)).status).toBe(403);
  expect((await postLogin(server, stranger)).status).toBe(429);

  expect((await (await request(server, "/metrics")).text()).split("\n")).toEqual(
    expect.arrayContaining([
      'pillarbox_messages_accepted_total{listener="https"} 1',
      `pillarbox_messages_accepted_bytes_total ${size}`,
      'pillarbox_deliveries_total{result="deferred"} 1',
      'pillarbox_refusals_total{kind="temporary"} 1',
      'pillarbox_refusals_total{kind="permanent"} 1',
      'pillarbox_logins_total{result="refused"} 1',
      'pillarbox_logins_total{result="unavailable"} 1',
      "pillarbox_bans_total 1",
    ]),
  );
});

test("only a program on this machine that asks for itself needs no token", async () => {
  await using server = await startTestServer();
  const status = async (headers: Record<string, string>) =>
    (await request(server, "/metrics", { headers })).status;
  for (const host of ["localhost:9000", "127.0.0.1", "[::1]:8080"]) {
    expect(await status({ host, connection: "close" })).toBe(200);
  }
  const passedOn: Record<string, string>[] = [
    { "x-forwarded-for": "127.0.0.1" },
    { "x-forwarded-proto": "https" },
    { forwarded: "for=192.0.2.1" },
    { "x-real-ip": "192.0.2.1" },
    { via: "1.1 proxy" },
    { host: "mail.example.org" },
    { host: "127.0.0.1.example.net" },
    { origin: "http://example.net" },
  ];
  const token = await createToken(server.store, { name: "graphs", scope: "metrics" });
  for (const headers of passedOn) {
    expect([headers, await status(headers)]).toEqual([headers, 401]);
    expect(await status({ ...headers, authorization: `Bearer ${token}` })).toBe(200);
    expect((await request(server, "/health", { headers })).status).toBe(200);
  }

  using wire = await Wire.connect(server.port("http"));
  wire.write("GET /metrics HTTP/1.0\r\nHost: 127.0.0.1\r\nConnection: close\r\n\r\n");
  expect(await wire.line()).toMatch(/^HTTP\/1.. 401/);

  await server.reload('http.proxy_networks = ["127.0.0.1"]');
  expect(await status({})).toBe(401);
});

test("tokens are made, listed and revoked beside a running server", async () => {
  await using server = await startTestServer();
  const run = (...words: string[]) => runPillarbox(["token", ...words, "-c", server.configPath]);
  const token = (await run("add", "graphs", "--scope", "metrics")).stdout.trim();
  const headers = { via: "1.1 proxy", authorization: `Bearer ${token}` };
  expect((await request(server, "/metrics", { headers })).status).toBe(200);

  expect((await run("add", "graphs")).stderr).toContain("already a token named graphs");
  expect((await run("add", "shop", "--scope", "send")).stderr).toContain("--user");
  expect((await run("add", "shop", "--scope", "send", "--user", "eve")).code).toBe(67);
  const listed = (await run("list", "--json")).stdout;
  expect(JSON.parse(listed)).toMatchObject({ name: "graphs", scope: "metrics", user: null });

  expect((await run("remove", "graphs")).code).toBe(0);
  expect((await request(server, "/metrics", { headers })).status).toBe(401);
}, 30_000);
