import { expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { constants, deflateRawSync, inflateRawSync } from "node:zlib";
import { ImapFlow } from "imapflow";
import { PASSWORD } from "../support/config.ts";
import { ImapClient } from "../support/imap.ts";
import { startTestServer } from "../support/server.ts";

const UNFINISHED = { finishFlush: constants.Z_SYNC_FLUSH };

/** All that the server says to these bytes, which follow COMPRESS in the same packet. */
async function answerTo(compressed: Buffer) {
  await using server = await startTestServer();
  using client = await ImapClient.logIn(server);
  client.wire.write(Buffer.concat([Buffer.from("a COMPRESS DEFLATE\r\n"), compressed]));
  expect(await client.response()).toStartWith("a OK");
  return inflateRawSync(Buffer.from(await client.wire.closed(), "latin1"), UNFINISHED).toString();
}

test("commands and their answers are compressed up to the last line", async () => {
  const commands = "b COMPRESS DEFLATE\r\nc IDLE\r\nDONE\r\nd LOGOUT\r\n";
  expect(await answerTo(deflateRawSync(commands, UNFINISHED))).toMatch(
    /^b NO \[COMPRESSIONACTIVE\].*\r\n\+ .*\r\nc OK.*\r\n\* BYE.*\r\nd OK.*\r\n$/,
  );
});

test("a gigabyte in a megabyte ends at the limit of a line", async () => {
  const block = deflateRawSync(Buffer.alloc(1024 * 1024, "a"), UNFINISHED);
  expect(await answerTo(Buffer.concat(Array(1024).fill(block)))).toStartWith("* BYE [TOOBIG]");
});

test.each([
  ["is no deflate", Buffer.from("\xff\xff\xff\xff", "latin1")],
  ["goes on after its end", Buffer.concat([deflateRawSync("b NO"), Buffer.alloc(3000)])],
])("a stream that %s ends the connection", async (_, bytes) => {
  expect(await answerTo(bytes)).toBe("* BYE The compressed stream is broken\r\n");
});

test("imapflow moves a large message through the compression, and is woken in IDLE", async () => {
  await using server = await startTestServer();
  const client = new ImapFlow({
    host: "127.0.0.1",
    port: server.port("imaps"),
    secure: true,
    tls: { rejectUnauthorized: false },
    auth: { user: "alice@example.org", pass: PASSWORD },
    qresync: true,
    logger: false,
  });
  await client.connect();
  try {
    const message = `Subject: big\r\n\r\n${randomBytes(1e6).toString("hex")}${"a".repeat(4e6)}\r\n`;
    await client.mailboxCreate("Büro");
    await client.append("Büro", message);
    await client.mailboxOpen("Büro");
    const { source } = await client.fetchOne("1", { source: true });
    expect(source.toString() === message).toBe(true);
    expect(client._inflate.bytesWritten).toBeLessThan(message.length / 4);

    const arrived = new Promise((resolve) => client.once("exists", resolve));
    void client.idle();
    using other = await ImapClient.logIn(server);
    await other.append("B&APw-ro", "A: b\r\n");
    expect(await arrived).toMatchObject({ count: 2 });
  } finally {
    await client.logout();
  }
});
