import { expect, test } from "bun:test";
import { checkProxy } from "../../src/cli/doctor/machine.ts";
import { createToken } from "../../src/http/tokens.ts";
import { logIn, postLogin, request } from "../support/http.ts";
import { startTestServer } from "../support/server.ts";
import { eventually } from "../support/wait.ts";

const from = (ip: string) => ({ "x-forwarded-for": ip, "x-forwarded-proto": "https" });

test("wrong passwords ban the client and not its proxy, and an admin lifts the ban", async () => {
  await using server = await startTestServer(`
    bans.maxretry = 2
    http = { proxy_networks = "127.0.0.1", admins = "alice@example.org" }`);
  const headers = from("192.0.2.1");
  for (const password of ["one", "two"]) {
    expect((await postLogin(server, { headers, password })).status).toBe(403);
  }
  expect((await postLogin(server, { headers })).status).toBe(429);
  expect(server.running.parts.accounts.bans.has("127.0.0.1")).toBe(false);

  const admin = await logIn(server, { headers: from("192.0.2.2") });
  expect(await admin.text("/admin/bans")).toContain("2 failed logins");
  await admin.post("/admin/bans", { lift: "192.0.2.1" });
  await eventually(async () => (await postLogin(server, { headers })).status === 303, "a login");

  const added = await admin.post("/admin/bans", {
    network: "198.51.100.9/24",
    for: "1h",
    reason: "<b>",
  });
  expect(await added.text()).toMatch(/198\.51\.100\.0\/24.*&lt;b&gt;/s);
  expect((await admin.post("/admin/bans", { network: "somewhere" })).status).toBe(400);
});

test("clients behind a proxy that is not named share a lock, and are told why", async () => {
  await using server = await startTestServer('bans.maxretry = 2\nlisten.https = "127.0.0.1:0"');
  const via = (ip: string) => ({ headers: from(ip), listener: "https" });
  const earlier = await logIn(server, via("192.0.2.1"));
  // A guesser could write any address into the field, so none is believed.
  for (const ip of ["192.0.2.2", "192.0.2.3"]) {
    await postLogin(server, { ...via(ip), password: ip });
  }

  const answer = await postLogin(server, via("192.0.2.1"));
  expect([answer.status, await answer.text()]).toEqual([
    429,
    expect.stringContaining("http.proxy_networks"),
  ]);
  expect((await earlier.get("/account")).status).toBe(200);
  expect(server.logs.filter(({ msg }) => msg.includes("http.proxy_networks"))).toHaveLength(1);
  await eventually(async () => (await checkProxy(server.store)).length > 0, "doctor's warning");
});

test("until one of them has logged in, they share a ban", async () => {
  await using server = await startTestServer('bans.maxretry = 1\nlisten.https = "127.0.0.1:0"');
  const via = { headers: from("192.0.2.1"), listener: "https" };
  expect(await checkProxy(server.store)).toEqual([]);
  await postLogin(server, { ...via, password: "wrong" });
  expect(await (await postLogin(server, via)).text()).toMatch(/is banned.*http\.proxy_networks/);
  const warning = await eventually(async () => (await checkProxy(server.store))[0], "a warning");
  expect(JSON.stringify(warning)).toContain("ban remove 0.0.0.0");
});

test("the API adds, lists and lifts bans", async () => {
  await using server = await startTestServer();
  const token = await createToken(server.store, { name: "tool", scope: "admin" });
  const call = async (method: string, query = "", body?: object) => {
    const init = {
      method,
      headers: { authorization: `Bearer ${token}` },
      body: JSON.stringify(body),
    };
    return (await request(server, `/api/v1/bans${query}`, init)).json();
  };
  const ban = await call("POST", "", { network: "2001:db8::1", duration_seconds: 60 });
  expect(Date.parse(ban.expires) - Date.parse(ban.created)).toBe(60_000);
  expect(await call("GET")).toEqual({ bans: [{ ...ban, network: "2001:db8::/64" }] });
  expect((await call("POST", "", { network: "192.0.2.1", duration_seconds: 0 })).error).toContain(
    "from 1s",
  );
  expect(await call("DELETE", "?network=2001:db8::/64")).toEqual({ network: "2001:db8::/64" });
  expect((await call("DELETE", "?network=2001:db8::/64")).error).toContain("is not banned");
});
