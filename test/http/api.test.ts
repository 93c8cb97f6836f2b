import { expect, spyOn, test } from "bun:test";
import { createToken, type Scope } from "../../src/http/tokens.ts";
import { request } from "../support/http.ts";
import { readMailbox, waitForMail } from "../support/mailbox.ts";
import { startTestServer, type TestServer } from "../support/server.ts";
import { eventually } from "../support/wait.ts";

const NO_WAY_OUT = 'delivery.relay_host = "[127.0.0.1]:9"';
const BOB = { user: "bob@example.org" };

async function client(server: TestServer, scope: Scope) {
  const account = scope === "send" ? "alice@example.org" : undefined;
  const token = await createToken(server.store, { name: scope, scope, account });
  return async (line: string, body?: object | string, headers = {}) => {
    const [method, path] = line.split(" ");
    const answer = await request(server, `/api/v1${path}`, {
      method,
      body: typeof body === "object" ? JSON.stringify(body) : body,
      headers: { authorization: `Bearer ${token}`, ...headers },
    });
    return { code: answer.status, ...(await answer.json()) };
  };
}

test("every endpoint wants a token of its scope, also from loopback", async () => {
  await using server = await startTestServer();
  const scopes = ["metrics", "read", "admin", "send"] as const;
  const clients = await Promise.all(scopes.map((scope) => client(server, scope)));
  const { paths } = await clients[0]("GET /openapi.json");
  expect(Object.keys(paths).length).toBeGreaterThan(8);
  for (const [template, operations] of Object.entries<object>(paths)) {
    for (const [method, { security }] of Object.entries(operations)) {
      const path = template.replace("{id}", "1");
      expect((await request(server, `/api/v1${path}`, { method })).status).toBe(401);
      const [needed] = security[0].token;
      for (const [index, scope] of scopes.entries()) {
        const isAllowed = scope === needed || (scope === "admin" && needed === "read");
        const { code } = await clients[index](`${method} ${path}`);
        expect([method, path, scope, code === 403]).toEqual([method, path, scope, !isAllowed]);
      }
    }
  }
  expect((await request(server, "/api/v1/openapi.json")).status).toBe(401);
  expect((await clients[1]("GET /status", undefined, { via: "1.1 proxy" })).error).toContain(
    "HTTPS",
  );
});

test("mail is sent from its parts, and Bcc stays hidden", async () => {
  await using server = await startTestServer();
  const send = await client(server, "send");
  const attachments = [
    { filename: "größe.bin", base64: Buffer.alloc(200_000, 7).toString("base64") },
  ];
  const draft = { to: "Bøb <bob@example.org>", bcc: ["alice@example.org"], subject: "Grüße" };
  const sent = await send("POST /messages", {
    ...draft,
    text: "Hi\n.\n",
    html: "<p>Hi",
    attachments,
  });
  expect(sent.code).toBe(200);
  const [message] = await waitForMail(server, 1, BOB);
  expect(message).toContain(`with HTTP id ${sent.queue_id}`);
  expect(message).toMatch(/^Message-ID: .*\r\n/m);
  expect(message).toContain("\r\n\r\nHi\r\n.\r\n");
  expect(message).not.toMatch(/^bcc:|[\x80-\xff]/im);
  expect(await readMailbox(server)).toHaveLength(1);
});

test("a whole message is taken as it is, up to the size limit", async () => {
  await using server = await startTestServer('smtp.max_message_size = "100KB"');
  const send = await client(server, "send");
  const post = (text: string) =>
    send("POST /messages?to=bob@example.org&to=alice@example.org", text, {
      "content-type": "message/rfc822",
    });
  expect((await post("Subject: Raw\n\nLast line")).code).toBe(200);
  expect((await waitForMail(server, 1, BOB))[0]).toEndWith("\r\n\r\nLast line\r\n");
  expect((await post("From: bob@example.org\n\nHi\n")).code).toBe(403);
  expect((await post(`Subject: Big\n\n${"x\n".repeat(60_000)}`)).code).toBe(413);
});

test("a refusal names its cause, and no one gets the message", async () => {
  await using server = await startTestServer('smtp.trusted_networks = ["127.0.0.1"]');
  const send = await client(server, "send");
  const to = "bob@example.org";
  const cases: [object | string, number, string][] = [
    [{ to, from: "bob@example.org" }, 403, "not owned by alice@example.org"],
    [{ to: [to, "nobody@example.org"] }, 422, "nobody@example.org"],
    [{ to, subject: "Hi\r\nBcc: ann@example.net" }, 400, "subject: expected one line"],
    [{ to: "bob" }, 400, "Expected one mail address"],
    [{ to, body: "Hi" }, 400, "body"],
    [{}, 400, "expected a recipient"],
    ["{", 400, "not JSON"],
  ];
  for (const [body, code, error] of cases) {
    expect(await send("POST /messages", body)).toMatchObject({
      code,
      error: expect.stringContaining(error),
    });
  }
  expect(await readMailbox(server, BOB)).toEqual([]);
  await server.reload('users."alice@example.org".disabled = true');
  expect((await send("POST /messages", { to })).error).toContain("disabled");
});

test("the account's sending limit holds", async () => {
  await using server = await startTestServer("limits.daily_recipients = 1");
  const send = await client(server, "send");
  expect((await send("POST /messages", { to: "bob@example.org" })).code).toBe(200);
  expect(await send("POST /messages", { to: "bob@example.org" })).toMatchObject({
    code: 429,
    reply: expect.stringMatching(/^450 4.7.1/),
  });
});

test("the queue is listed, changed and traced", async () => {
  await using server = await startTestServer(NO_WAY_OUT);
  const [send, admin] = [await client(server, "send"), await client(server, "admin")];
  const { queue_id: first } = await send("POST /messages", { to: "ann@example.net" });
  await server.logged("deferred");
  const { queue_id: second } = await send("POST /messages", { to: "ben@example.net" });

  const page = await admin("GET /queue?limit=1");
  expect(page).toMatchObject({ next: first, messages: [{ queue_name: "deferred" }] });
  expect(await admin(`GET /queue?after=${first}`)).toMatchObject({
    next: null,
    messages: [{ queue_id: second }],
  });
  expect((await admin(`POST /queue/${first}/hold`)).changed).toBe(true);
  expect((await admin(`POST /queue/${first}/flush`)).code).toBe(409);
  expect(await admin("GET /status")).toMatchObject({
    status: "ok",
    queue: { waiting: 1, held: 1 },
  });
  expect((await admin(`DELETE /queue/${first}`)).changed).toBe(true);
  expect((await admin(`GET /queue/${first}`)).code).toBe(404);

  const last = await eventually(async () => {
    const event = (await admin("GET /trace?q=ann@example.net")).messages[0]?.events.at(-1);
    return event?.msg === "deleted" && event;
  }, "the deletion in history");
  expect(last).toMatchObject({ queue_id: first, token: "admin" });
}, 15_000);

test("the address fields of a message have one limit together", async () => {
  await using server = await startTestServer();
  const send = await client(server, "send");
  const list = (count: number) => Array(count).fill("Bob <bob@example.org>".padStart(500, "B "));
  const draft = { to: list(50), cc: list(50), bcc: list(50), text: "Hi" };
  expect(await send("POST /messages", { ...draft, reply_to: list(51) })).toEqual({
    code: 413,
    error: "to, cc, bcc and reply_to may have 100000 characters together.",
  });
  expect((await send("POST /messages", { ...draft, reply_to: list(50) })).code).toBe(200);
});

test("JSON has a limit, and a token sends only from its user's networks", async () => {
  await using server = await startTestServer(
    'directories = [{ type = "passwd-file", path = "users" }]',
    { users: "carol:{PLAIN}one::::::allow_nets=192.0.2.0/24" },
  );
  const call = await client(server, "send");
  const draft = JSON.stringify({ to: BOB.user });
  const { code, error } = await call("POST /messages", draft.padEnd(10 * 1024 * 1024 + 1));
  expect([code, error]).toEqual([413, expect.stringContaining("JSON")]);
  const token = { name: "carol", scope: "send", account: "carol@example.org" };
  const authorization = `Bearer ${await createToken(server.store, token)}`;
  expect((await call("POST /messages", draft, { authorization })).error).toContain(
    "from this network",
  );
});

test("a token is checked again at the end of a message, in case no notice of its removal came", async () => {
  await using server = await startTestServer();
  const token = { name: "shop", scope: "send", account: "alice@example.org" };
  const headers = {
    authorization: `Bearer ${await createToken(server.store, token)}`,
    "content-type": "message/rfc822",
  };
  const reads = spyOn(server.store, "read");
  async function* body() {
    yield Buffer.from("Subject: Slow\r\n\r\n");
    // Once for the route, and once as the request becomes a long one.
    await eventually(() => reads.mock.calls.filter(([name]) => name === "readToken").length === 2);
    await Promise.all(reads.mock.results.map(({ value }) => value));
    spyOn(server.store.events, "publish").mockImplementation(() => {});
    await server.store.write("removeToken", "shop");
  }
  const init = { method: "POST", headers, body: ReadableStream.from(body()) };
  expect((await request(server, `/api/v1/messages?to=${BOB.user}`, init)).status).toBe(401);
  expect(await readMailbox(server, BOB)).toEqual([]);
});
