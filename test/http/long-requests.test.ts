import { describe, expect, test } from "bun:test";
import { once } from "node:events";
import { addBan } from "../../src/accounts/bans.ts";
import { createToken } from "../../src/http/tokens.ts";
import { given, manager } from "../accounts/support.ts";
import { logIn, request } from "../support/http.ts";
import { digestOf, longRoutes, MB, PIECE, pieces } from "../support/long-routes.ts";
import { readMailbox } from "../support/mailbox.ts";
import { startTestServer } from "../support/server.ts";
import { eventually, settled } from "../support/wait.ts";
import { Wire } from "../support/wire.ts";

/** More than the buffers of the two sockets in the kernel can hold together. */
const SIZE = 50 * MB;
const BUFFERED = 32 * MB;
const DIGEST = await digestOf(pieces(SIZE));
const HANDSHAKE = {
  upgrade: "websocket",
  connection: "Upgrade",
  "sec-websocket-version": "13",
  "sec-websocket-key": "dGhlIHNhbXBsZSBub25jZQ==",
};

async function start({ listener = "http", toml = "", limits = {}, timeouts = {} } = {}) {
  const { seen, mounts } = longRoutes(limits);
  const server = await startTestServer(
    `listen.https = "127.0.0.1:0"\n${toml}`,
    {},
    { mounts, timeouts: { headerMs: 600_000, lastAnswerMs: 5000, ...timeouts } },
  );
  const tokenOf = async (name: string) => ({
    authorization: `Bearer ${await createToken(server.store, { name, scope: "read" })}`,
  });
  const login = await tokenOf("one");
  const connect = (clientIp?: string) =>
    Wire.connect(server.port(listener), { tls: listener === "https", clientIp });

  return {
    server,
    seen,
    tokenOf,
    connect,
    fetch: (path: string, init = {}) =>
      request(server, path, { headers: login, ...init }, listener),
    /** Sends the header of a request. */
    async open(line: string, fields = {}, clientIp?: string) {
      const wire = await connect(clientIp);
      const lines = Object.entries({ host: "localhost", ...login, ...fields });
      wire.write(`${line} HTTP/1.1\r\n${lines.map((one) => `${one.join(": ")}\r\n`).join("")}\r\n`);
      return wire;
    },
    async socket(query = "", options = {}) {
      const url = `${listener.replace("http", "ws")}://127.0.0.1:${server.port(listener)}`;
      const all = { headers: login, tls: { rejectUnauthorized: false }, ...options };
      const socket = new WebSocket(`${url}/test/socket${query}`, all);
      const messages: unknown[] = [];
      socket.onmessage = ({ data }) => messages.push(data);
      const closed = new Promise((resolve) => socket.addEventListener("close", resolve));
      await once(socket, "open");
      return { socket, messages, code: closed.then(({ code }) => code) };
    },
    /** Keeps the routes from reading, until the function is called. */
    block() {
      const { promise, resolve } = Promise.withResolvers<void>();
      seen.gate = promise;
      return resolve;
    },
    finished: () => eventually(() => seen.running === 0, "the route to finish"),
    [Symbol.asyncDispose]: () => server[Symbol.asyncDispose](),
  };
}

async function statusOf(wire: Wire) {
  const status = Number((await wire.line()).split(" ")[1]);
  while ((await wire.line()) !== "");
  return status;
}

async function readUntil(wire: Wire, wanted: string) {
  while (!(await wire.line()).includes(wanted));
}

/** Writes as fast as the server takes it. */
function pour(wire: Wire, chunks: Iterable<Buffer>) {
  const progress = { bytes: 0 };
  void (async () => {
    for (const chunk of chunks) {
      if (await new Promise((resolve) => wire.socket.write(chunk, resolve))) return;
      progress.bytes += chunk.length;
    }
  })();
  return progress;
}

/** A binary frame with a mask of zeros (RFC 6455 §5.2). */
function frame(payload: Buffer) {
  const header = Buffer.alloc(14);
  header.writeUInt16BE(0x82ff);
  header.writeBigUInt64BE(BigInt(payload.length), 2);
  return Buffer.concat([header, payload]);
}

describe.each(["http", "https"])("over %s", (listener) => {
  test("an upload waits for a slow route, and arrives whole", async () => {
    await using site = await start({ listener });
    const release = site.block();
    using wire = await site.open("POST /test/upload", { "content-length": SIZE });
    const sent = pour(wire, pieces(SIZE));
    expect(await settled(() => sent.bytes)).toBeLessThan(BUFFERED);
    release();
    expect(await statusOf(wire)).toBe(200);
    expect(await wire.bytes(DIGEST.length)).toBe(DIGEST);
  });

  test("a download waits for a slow reader, and arrives whole", async () => {
    await using site = await start({ listener });
    using wire = await site.open(`GET /test/download?size=${SIZE}`);
    wire.socket.pause();
    expect(await settled(() => site.seen.bytes)).toBeLessThan(BUFFERED);
    wire.socket.destroy();
    await site.finished();
    expect(await digestOf((await site.fetch(`/test/download?size=${SIZE}`)).body)).toBe(DIGEST);
  });

  test("an event stream outlasts every time-out of a short request, and ends with its client", async () => {
    const timeouts = { headerMs: 300, lastAnswerMs: 600_000 };
    await using site = await start({ listener, limits: { idleTimeoutMs: 200 }, timeouts });
    const answer = await site.fetch("/test/events?after=700");
    expect(answer.headers.get("content-type")).toBe("text/event-stream");
    expect(await answer.text()).toMatch(
      /^event: state\nid: 1\ndata: one\ndata: id: 9\ndata: two\n\n(:\n\n)+data: late\n\n/,
    );

    using wire = await site.open("GET /test/events");
    await readUntil(wire, "data: one");
    expect(site.seen.running).toBe(1);
    wire.socket.end();
    await site.finished();
  });

  test("a WebSocket carries text and bytes, outlasts silence, and is closed by either side", async () => {
    await using site = await start({ listener, limits: { idleTimeoutMs: 300 } });
    const { socket, messages, code } = await site.socket("?protocol=b", { protocols: ["a", "b"] });
    expect(socket.protocol).toBe("b");
    await Bun.sleep(700);
    const sent = ["Grüße", Buffer.alloc(MB, 0xff)];
    for (const message of [...sent, "bye"]) socket.send(message);
    expect(await code).toBe(1000);
    expect(messages).toEqual(sent);

    (await site.socket()).socket.close();
    await site.finished();
  });

  test("a WebSocket waits for a slow route, and for a slow reader", async () => {
    await using site = await start({ listener });
    const release = site.block();
    using wire = await site.open("GET /test/socket", HANDSHAKE);
    expect(await statusOf(wire)).toBe(101);
    wire.socket.removeAllListeners("data").pause();
    const sent = pour(wire, pieces(2 * SIZE).map(frame));
    expect(await settled(() => sent.bytes)).toBeLessThan(BUFFERED);
    release();
    expect(await settled(() => site.seen.bytes)).toBeLessThan(BUFFERED);

    let echoed = 0;
    wire.socket.on("data", ({ length }) => (echoed += length)).resume();
    await eventually(() => echoed === ((2 * SIZE) / PIECE) * (PIECE + 10), "every echo");
  });
});

describe("a route's policy", () => {
  const chunked = (size: number) => ({ method: "POST", body: ReadableStream.from(pieces(size)) });
  const whole = (size: number) => ({ method: "POST", body: Buffer.alloc(size) });

  test("is strict where none is declared", async () => {
    await using site = await start();
    for (const post of [whole, chunked]) {
      expect((await site.fetch("/test/plain", post(PIECE))).status).toBe(200);
      expect((await site.fetch("/test/plain", post(PIECE + 1))).status).toBe(413);
    }
    const policyOf = async (path: string, method = "GET") =>
      (await site.fetch(path, { method })).headers.get("content-security-policy");
    for (const path of ["/test/plain", "/test/missing", "/health", "/api/v1/status"]) {
      expect(await policyOf(path)).toMatch(/^default-src 'none';.*; sandbox$/);
    }
    expect(await policyOf("/test/page", "HEAD")).toEndWith("connect-src 'self'");
    expect(await policyOf("/login")).toContain("form-action 'self'");
  });

  test("raises no limit without a login", async () => {
    await using site = await start({ limits: { idleTimeoutMs: 90_000 } });
    const timesOf = async (path: string) => {
      const { timeoutMs, idleTimeoutMs } = await (await site.fetch(path)).json();
      return [timeoutMs, idleTimeoutMs];
    };
    expect(await timesOf("/test/no-login")).toEqual([120_000, 60_000]);
    expect(await timesOf("/test/policy")).toEqual([3_600_000, 90_000]);
    expect((await site.fetch("/test/no-login", whole(PIECE + 1))).status).toBe(413);
    expect((await site.fetch("/test/upload", whole(PIECE + 1))).status).toBe(200);
  });

  test("refuses a larger body, at once if it is announced", async () => {
    await using site = await start({ limits: { maxBodyBytes: MB } });
    using wire = await site.open("POST /test/upload", { "content-length": MB + 1 });
    expect(await wire.closed()).toMatch(/^HTTP\/1.1 413 .*^Connection: close/ms);
    expect((await site.fetch("/test/upload", chunked(MB))).status).toBe(200);
    expect((await site.fetch("/test/upload", chunked(SIZE))).status).toBe(413);

    const { socket, code } = await site.socket();
    socket.send(Buffer.alloc(MB + 1));
    expect(await code).toBe(1009);
  });

  test("ends what takes too long, however busy it is", async () => {
    await using site = await start({ limits: { timeoutMs: 300 } });
    using upload = await site.open("POST /test/upload", { "content-length": MB });
    const drip = setInterval(() => upload.write("x"), 20);
    expect(await statusOf(upload).finally(() => clearInterval(drip))).toBe(408);
    await expect(site.fetch("/test/events").then((answer) => answer.text())).rejects.toThrow();
    expect(await (await site.socket()).code).toBe(1008);
    await site.finished();
  });

  test("cuts off a client that stops sending, reading or answering pings", async () => {
    await using site = await start({ limits: { idleTimeoutMs: 200 } });
    using upload = await site.open("POST /test/upload", { "content-length": MB });
    expect(await upload.closed()).toStartWith("HTTP/1.1 408 ");
    using socket = await site.open("GET /test/socket", HANDSHAKE);
    expect(await socket.closed()).toEndWith("There was no answer to a ping.");

    using download = await site.open(`GET /test/download?size=${SIZE}`);
    download.socket.pause();
    await eventually(() => site.seen.bytes > 0);
    await site.finished();
    expect(site.seen.bytes).toBeLessThan(SIZE);
  });

  test("does not blame the client for a slow route", async () => {
    await using site = await start({ limits: { idleTimeoutMs: 200 } });
    const release = site.block();
    const answer = site.fetch("/test/upload", whole(MB));
    const { socket, code } = await site.socket();
    for (const message of ["one", "two"]) {
      socket.send(message);
      await Bun.sleep(400);
    }
    release();
    socket.send("bye");
    expect([(await answer).status, await code]).toEqual([200, 1000]);
  });
});

test("a stranger who is silent or slow with a header is cut off, also after a request", async () => {
  await using site = await start({ timeouts: { headerMs: 300 } });
  using silent = await site.connect();
  using slow = await site.connect();
  using rested = await site.open("GET /health");
  slow.write("GET /health HTTP/1.1\r\nX-Slow: ");
  const drip = setInterval(() => slow.write("x"), 20);
  expect(await slow.closed().finally(() => clearInterval(drip))).toBe("");
  expect(await silent.closed()).toBe("");
  expect(await rested.closed()).toStartWith("HTTP/1.1 200 ");
});

test("requests that are sent ahead are answered in order, each in its own framing", async () => {
  await using site = await start();
  using wire = await site.open("HEAD /health");
  const { authorization } = await site.tokenOf("two");
  const fields = `HTTP/1.1\r\nHost: localhost\r\nAuthorization: ${authorization}\r\n`;
  for (const method of ["GET", "HEAD", "GET"]) wire.write(`${method} /test/plain ${fields}\r\n`);
  wire.write(`GET /test/events?after=1 ${fields}\r\n`);
  wire.write(`POST /test/plain ${fields}Expect: 100-continue\r\nContent-Length: 1\r\n\r\nx`);
  wire.write(`GET /test/missing ${fields}Connection: close\r\n\r\n`);
  const text = await wire.closed();
  expect(text.match(/(?<=HTTP\/1.1 )\d+/g)).toEqual([...Array(5).fill("200"), "100", "200", "404"]);
  expect(text).toContain("data: late\n\n\r\n0\r\n\r\nHTTP/1.1 100 ");
  await site.finished();
});

test("a request that is sent ahead begins only when the one before has left", async () => {
  await using site = await start({ toml: "limits.user_connections = 1" });
  using wire = await site.connect();
  const { authorization } = await site.tokenOf("two");
  const get = `GET /test/download?size=${MB} HTTP/1.1\r\nHost: localhost\r\nAuthorization: ${authorization}\r\n`;
  wire.socket.pause();
  wire.write(`${`${get}\r\n`.repeat(15)}${get}Connection: close\r\n\r\n`);
  await settled(() => site.seen.bytes);
  wire.socket.resume();
  expect((await wire.closed()).match(/(?<=HTTP\/1.1 )\d+/g)).toEqual(Array(16).fill("200"));
});

test("a download that fails does not look whole, even without framing", async () => {
  await using site = await start({ timeouts: { lastAnswerMs: 600_000 } });
  const path = `/test/download?size=${MB}&fail=1`;
  await expect(site.fetch(path).then((answer) => answer.bytes())).rejects.toThrow();

  using wire = await site.connect();
  const { authorization } = await site.tokenOf("two");
  const failure = once(wire.socket, "error");
  wire.write(`GET ${path} HTTP/1.0\r\nAuthorization: ${authorization}\r\n\r\n`);
  expect((await failure)[0].code).toBe("ECONNRESET");
});

test("a WebSocket needs a handshake, its protocol, and a page of our own", async () => {
  await using site = await start();
  const status = async (query: string, fields: object) => {
    using wire = await site.open(`GET /test/socket${query}`, fields);
    return await statusOf(wire);
  };
  expect(await status("", {})).toBe(400);
  expect(await status("?protocol=jmap", HANDSHAKE)).toBe(400);
  expect(await status("", { ...HANDSHAKE, origin: "http://localhost:1" })).toBe(403);
  expect(await status("", { ...HANDSHAKE, origin: "http://localhost" })).toBe(101);
});

describe("long requests", () => {
  const PROXY = 'http.proxy_networks = "127.0.0.1"';
  const from = (ip: string) => ({ "x-forwarded-for": ip, "x-forwarded-proto": "https" });
  const ban = ({ server }, network: string) =>
    addBan(server.store, server.running.parts.config(), { network }, Date.now());

  /** One of each kind. Gives the function that waits until all have been ended. */
  async function openAll(site, fields = {}, clientIp?: string) {
    const before = site.seen.running;
    const [upload, events, socket, download] = await Promise.all([
      site.open("POST /test/upload", { ...fields, "content-length": MB }, clientIp),
      site.open("GET /test/events", fields, clientIp),
      site.open("GET /test/socket", { ...fields, ...HANDSHAKE }, clientIp),
      site.open(`GET /test/download?size=${SIZE}`, fields, clientIp),
    ]);
    download.socket.pause();
    await eventually(() => site.seen.running === before + 4, "four requests");
    return async (status: number, reason: string) => {
      expect(await upload.closed()).toMatch(new RegExp(`^HTTP/1.1 ${status} .*${reason}`, "s"));
      expect(await socket.closed()).toContain(reason);
      await events.closed();
      await eventually(() => site.seen.running === before, "the routes to finish");
      download.socket.destroy();
    };
  }

  test("are counted for each user, and for each client behind a proxy", async () => {
    const toml = `${PROXY}\nlimits = { user_connections = 2, connections = 3 }`;
    await using site = await start({ toml });
    using wires = new DisposableStack();
    const status = async (fields: object) =>
      statusOf(wires.use(await site.open("GET /test/events", fields)));
    const [here, there] = [from("2001:db8::1"), from("192.0.2.1")];
    const other = await site.tokenOf("two");
    using first = await site.open("GET /test/events", here);
    expect([await statusOf(first), await status(here), await status(there)]).toEqual([
      200, 200, 429,
    ]);
    expect(await status({ ...other, ...here })).toBe(200);
    expect(await status({ ...other, ...from("2001:db8::2") })).toBe(429);
    expect(await status({ ...other, ...there })).toBe(200);
    first.socket.destroy();
    await eventually(async () => (await status(there)) === 200, "room for another");
  });

  test("end at a shutdown, which does not wait for them", async () => {
    await using site = await start({ timeouts: { lastAnswerMs: 600_000 } });
    const ended = await openAll(site);
    await Promise.all([site.server.running.stop(600_000), ended(503, "shutting down")]);
  });

  test("end with their token, and no others do", async () => {
    await using site = await start();
    await openAll(site, await site.tokenOf("two"));
    const ended = await openAll(site);
    await site.server.store.write("removeToken", "one");
    await ended(401, "revoked");
    expect(site.seen.running).toBe(4);
  });

  test("end with their session, by logout or by a change of the account", async () => {
    await using site = await start();
    const session = await logIn(site.server);
    const loggedOut = await openAll(site, { authorization: "", cookie: session.cookie });
    await session.post("/logout");
    await loggedOut(401, "revoked");

    const { cookie } = await logIn(site.server);
    const disabled = await openAll(site, { authorization: "", cookie });
    await site.server.reload('users."alice@example.org".disabled = true');
    await disabled(401, "revoked");
  });

  test("end at a ban of their client, also behind a proxy", async () => {
    await using site = await start({ toml: PROXY });
    const direct = await openAll(site, {}, "127.0.0.9");
    const proxied = await openAll(site, from("192.0.2.1"));
    await ban(site, "192.0.2.1");
    await proxied(403, "banned");
    expect(await site.open("GET /test/events", from("192.0.2.1")).then(statusOf)).toBe(403);
    await ban(site, "127.0.0.9");
    await direct(503, "banned");
  });

  test("outlast a ban that all clients of an unnamed proxy share", async () => {
    await using site = await start();
    await ban(site, "0.0.0.0");
    await eventually(() => site.server.running.parts.accounts.bans.has("0.0.0.0"));
    expect(await site.open("GET /test/events", { via: "1.1 proxy" }).then(statusOf)).toBe(200);
  });

  test("end when a user of the store is disabled, whose token stays", async () => {
    await using site = await start();
    const account = "carol@example.org";
    await manager(site.server).add(account, "store", given("secret"));
    const token = await createToken(site.server.store, { name: "shop", scope: "send", account });
    using wire = await site.open("POST /api/v1/messages?to=bob@example.org", {
      authorization: `Bearer ${token}`,
      "content-type": "message/rfc822",
      "content-length": SIZE,
    });
    await new Promise((written) => wire.socket.write("Subject: Long\r\n\r\n", written));
    await (await site.fetch("/health")).text();
    await manager(site.server).change(account, { disabled: true });
    expect(await statusOf(wire)).toBe(401);
  });

  test("include sending mail, which streams, and stops with its user", async () => {
    await using site = await start();
    const { server } = site;
    const token = { name: "shop", scope: "send", account: "alice@example.org" };
    const content = `Subject: Long\r\n\r\n${`${"x".repeat(70)}\r\n`.repeat(10_000)}`;
    const fields = {
      authorization: `Bearer ${await createToken(server.store, token)}`,
      "content-type": "message/rfc822",
      "content-length": 2 * content.length,
    };
    using wire = await site.open("POST /api/v1/messages?to=bob@example.org", fields);
    wire.write(content);
    if (!server.store.isShared) {
      const files = new Bun.Glob("**/bodies/**/*");
      await eventually(() => [...files.scanSync(server.folder.path)].length > 0, "a part on disk");
    }
    await server.reload('users."alice@example.org".disabled = true');
    expect(await statusOf(wire)).toBe(401);
    expect(await readMailbox(server, { user: "bob@example.org" })).toEqual([]);
  });
});
