import { expect, test } from "bun:test";
import { constants } from "node:crypto";
import net from "node:net";
import tls from "node:tls";
import { makeSelfSigned } from "../../src/certificates/self-signed.ts";
import type { Connection } from "../../src/net/connection.ts";
import { connect, listen } from "../../src/net/sockets.ts";
import { seededRandom } from "../support/random.ts";
import { eventually, settled } from "../support/wait.ts";
import { Wire } from "../support/wire.ts";

const pem = await makeSelfSigned("mail.example.org", Date.now());
const context = tls.createSecureContext({ key: pem, cert: pem }).context;

/** Our end and a foreign end of one connection. */
async function pair({ secure = false } = {}) {
  const accepted = Promise.withResolvers<Connection>();
  const listener = listen({ host: "127.0.0.1", port: 0 }, (connection) => {
    if (secure) accepted.resolve(connection.acceptTls(context).then(() => connection));
    else accepted.resolve(connection);
  });
  const peer = await Wire.connect(listener.address.port, { tls: secure });
  const ours = await accepted.promise;
  listener.stop();
  return { ours, peer, [Symbol.dispose]: () => ours.destroy() };
}

const line = async (connection: Connection, limit = 100) =>
  (await connection.readLine(limit)).toString();

for (const secure of [false, true]) {
  const kind = secure ? "TLS" : "plain";

  test(`${kind}: lines and counted bytes do not depend on how input is split`, async () => {
    using both = await pair({ secure });
    const reading = (async () => [
      await line(both.ours),
      await line(both.ours),
      (await both.ours.readExactly(5)).toString(),
      await line(both.ours),
    ])();
    for (const chunk of seededRandom().split(Buffer.from("one\r\ntwo\na\r\nbc\r\n"), 2)) {
      both.peer.write(chunk);
      await Bun.sleep(1);
    }
    expect(await reading).toEqual(["one", "two", "a\r\nbc", ""]);
  });

  test(`${kind}: input that nobody reads stops the sender, and none is lost`, async () => {
    using both = await pair({ secure });
    const size = 48 * 1024 * 1024;
    both.peer.write(Buffer.alloc(size, "x"));
    expect(await settled(() => both.ours.input.length)).toBeLessThan(2 * 1024 * 1024);
    let received = 0;
    for await (const chunk of both.ours.readCounted(size)) received += chunk.length;
    expect(received).toBe(size);
  });

  test(`${kind}: a peer that reads nothing stops the writer`, async () => {
    using both = await pair({ secure });
    both.peer.socket.pause();
    both.ours.timeoutMs = 300;
    let written = 0;
    const flood = async () => {
      for (; written < 1000; written++) {
        both.ours.write(Buffer.alloc(1024 * 1024));
        await both.ours.drained();
      }
    };
    await expect(flood()).rejects.toMatchObject({ kind: "timeout" });
    expect(written).toBeLessThan(50);
  });

  test(`${kind}: a peer that sends commands and reads no replies is not read`, async () => {
    using both = await pair({ secure });
    both.peer.socket.pause();
    both.peer.write("again\r\n".repeat(100));
    both.ours.timeoutMs = 200;
    let answered = 0;
    const answer = async () => {
      for (; await line(both.ours); answered++) both.ours.write(Buffer.alloc(1024 * 1024));
    };
    await expect(answer()).rejects.toMatchObject({ kind: "timeout" });
    expect(answered).toBeLessThan(50);
  });

  test(`${kind}: a buffer given to writeNow can be used again at once`, async () => {
    using both = await pair({ secure });
    const buffer = Buffer.alloc(12 * 1024 * 1024, "a");
    both.ours.writeNow(buffer);
    buffer.fill("b");
    expect((await both.peer.bytes(buffer.length)).includes("b")).toBe(false);
  });

  test(`${kind}: closing takes what a held-up sender has left, and keeps none`, async () => {
    using both = await pair({ secure });
    both.peer.socket.allowHalfOpen = true;
    const sent = new Promise((resolve) => both.peer.socket.write(Buffer.alloc(16e6), resolve));
    await eventually(() => both.ours.paused);
    const closing = both.ours.close();
    expect(await sent).toBeFalsy();
    both.peer.socket.end();
    await closing;
    expect(both.ours.hasInput).toBe(false);
  });

  test(`${kind}: closing delivers all output, even with input unread`, async () => {
    using both = await pair({ secure });
    both.peer.write(Buffer.alloc(2 * 1024 * 1024));
    both.ours.write(Buffer.alloc(3 * 1024 * 1024, "y"));
    const closing = both.ours.close();
    expect((await both.peer.closed()).length).toBe(3 * 1024 * 1024);
    await closing;
  });

  test(`${kind}: what came before the peer's close can still be read`, async () => {
    using both = await pair({ secure });
    both.peer.socket.end("last\r\n");
    await eventually(() => !both.ours.isOpen);
    expect(await line(both.ours)).toBe("last");
    await expect(line(both.ours)).rejects.toMatchObject({ kind: "closed" });
  });
}

test("a peer that has stopped sending still gets its answer", async () => {
  using both = await pair();
  both.peer.socket.allowHalfOpen = true;
  both.peer.socket.end("question\r\n");
  await eventually(() => !both.ours.isOpen);
  both.ours.write("answer\r\n");
  expect(await both.peer.line()).toBe("answer");
});

test("a long line is refused before its end arrives", async () => {
  using both = await pair();
  both.peer.write(`${"x".repeat(100)}\r\n${"x".repeat(102)}`);
  expect(await line(both.ours)).toHaveLength(100);
  await expect(line(both.ours)).rejects.toMatchObject({ kind: "line-too-long" });
});

test("a long line is refused when it has arrived whole, and stays unread", async () => {
  using both = await pair();
  both.peer.write(`${"x".repeat(101)}\n`);
  await expect(line(both.ours)).rejects.toMatchObject({ kind: "line-too-long" });
  expect(await line(both.ours, 101)).toHaveLength(101);
});

test("a peer that sends many commands at once leaves time for others", async () => {
  using both = await pair();
  both.peer.write("work\r\n".repeat(20));
  await eventually(() => both.ours.input.length === 20 * 6);
  let done = 0;
  const doneWhenOthersRan = new Promise((resolve) => setImmediate(() => resolve(done)));
  for (; done < 20; done++) {
    await line(both.ours);
    Bun.sleepSync(2);
  }
  expect(await doneWhenOthersRan).toBeLessThan(20);
});

test("a read ends at its deadline, or when it is interrupted", async () => {
  using both = await pair();
  both.ours.timeoutMs = 20;
  await expect(line(both.ours)).rejects.toMatchObject({ kind: "timeout" });
  both.ours.timeoutMs = 60_000;
  const reading = both.ours.readLine(100, AbortSignal.timeout(10));
  await expect(reading).rejects.toMatchObject({ kind: "interrupted" });
});

test("input sent before STARTTLS is never read after it", async () => {
  using both = await pair();
  both.peer.write("STARTTLS\r\ninjected\r\n");
  await line(both.ours);
  both.ours.write("go\r\n");
  const upgrading = both.ours.acceptTls(context);
  await both.peer.line();
  await both.peer.startTls();
  await upgrading;
  both.peer.write("honest\r\n");
  expect(await line(both.ours)).toBe("honest");
  expect(both.ours.tls?.version).toBe("TLSv1.3");
});

test("a handshake fails on plain text, on a close, and on silence", async () => {
  for (const misbehave of [
    (peer: Wire) => peer.write("EHLO there, this is no handshake\r\n"),
    (peer: Wire) => peer.socket.end(),
    () => {},
  ]) {
    using both = await pair();
    both.ours.timeoutMs = 200;
    const upgrading = both.ours.acceptTls(context);
    misbehave(both.peer);
    await expect(upgrading).rejects.toMatchObject({ kind: "tls" });
    expect(both.ours.tls).toBeUndefined();
  }
});

test("session tickets can be turned off", async () => {
  const ticketsWith = async (secureOptions: number) => {
    using both = await pair();
    const { context } = tls.createSecureContext({ key: pem, cert: pem, secureOptions });
    const upgrading = both.ours.acceptTls(context);
    let tickets = 0;
    (await both.peer.startTls()).on("session", () => tickets++);
    await upgrading;
    both.ours.write("hello\r\n");
    await both.peer.line();
    await Bun.sleep(20);
    return tickets;
  };
  expect(await ticketsWith(0)).toBeGreaterThan(0);
  expect(await ticketsWith(constants.SSL_OP_NO_TICKET)).toBe(0);
});

test("as a client, only a trusted chain with the right name has no problem", async () => {
  const server = tls.createServer({ key: pem, cert: pem }, (socket) => {
    socket.on("error", () => {}).write("hi\r\n");
  });
  await new Promise<void>((resolve) => server.listen(0, "127.0.0.1", resolve));
  const problemWith = async (options: Bun.TLSOptions) => {
    const connection = await connect({ ip: "127.0.0.1", port: server.address().port }, 5000);
    await connection.connectTls(options);
    expect(await line(connection)).toBe("hi");
    connection.destroy();
    return connection.tls?.certificateProblem;
  };
  expect(await problemWith({ serverName: "mail.example.org", ca: pem })).toBeUndefined();
  expect(await problemWith({ serverName: "mail.example.org" })).toMatch(/self.signed/);
  expect(await problemWith({ serverName: "other.example.org", ca: pem })).toMatch(/other.example/);
  server.close();
});

test("connecting to a closed port names the cause", async () => {
  const server = net.createServer();
  await new Promise<void>((resolve) => server.listen(0, "127.0.0.1", resolve));
  const { port } = server.address();
  await new Promise((resolve) => server.close(resolve));
  const attempt = connect({ ip: "127.0.0.1", port }, 5000);
  await expect(attempt).rejects.toMatchObject({ kind: "unreachable", message: "ECONNREFUSED" });
});
