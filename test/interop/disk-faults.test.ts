import { expect, test } from "bun:test";
import { mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { PASSWORD, testConfig } from "../support/config.ts";
import { scratchFolder } from "../support/folder.ts";
import { readMailbox } from "../support/mailbox.ts";
import { spawnServer } from "../support/process.ts";
import { SmtpClient, sendMail } from "../support/smtp.ts";
import { eventually } from "../support/wait.ts";
import { Wire } from "../support/wire.ts";

const SYNC_DELAY_MS = 150;
const LARGE = `\r\n${"0123456789\r\n".repeat(30_000)}`;

function configIn(folder: ReturnType<typeof scratchFolder>) {
  writeFileSync(folder.join("config.toml"), testConfig('smtp.trusted_networks = ["127.0.0.1"]'));
  return folder.join("config.toml");
}

/** Has strace change the syncs of a running process, and log them to `output`. */
async function tamperWithSyncs(pid: number, fault: string, output: string) {
  const filters = ["-e", "trace=fsync,fdatasync", "-e", `inject=fsync,fdatasync:${fault}`];
  const tracer = Bun.spawn(["strace", "-f", "-y", "-o", output, ...filters, "-p", `${pid}`], {
    stderr: "pipe",
  });
  const { value } = await tracer.stderr.getReader().read();
  expect(Buffer.from(value).toString()).toContain("attached");
  return {
    async [Symbol.asyncDispose]() {
      tracer.kill();
      await tracer.exited;
    },
  };
}

async function imapCommand(wire: Wire, command: string) {
  wire.write(`t ${command}\r\n`);
  let line = await wire.line();
  while (!line.startsWith("t ")) line = await wire.line();
  expect(line).toStartWith("t OK");
}

const healthOf = async (server) =>
  (await fetch(`http://127.0.0.1:${server.port("http")}/health`)).status;

test("250 waits for a slow sync, while other clients' NOOPs do not", async () => {
  using folder = scratchFolder();
  await using server = await spawnServer(configIn(folder));
  using sender = await SmtpClient.open(server.port("smtp"));
  using other = await SmtpClient.open(server.port("smtp"));
  using imap = await Wire.connect(server.port("imap"));
  await imapCommand(imap, `LOGIN bob@example.org "${PASSWORD}"`);
  await imapCommand(imap, "SELECT INBOX");
  const syncLog = folder.join("syncs");
  await using _ = await tamperWithSyncs(server.child.pid, `delay_exit=${SYNC_DELAY_MS}ms`, syncLog);

  let roundTrips = 0;
  for (let message = 0; message < 5; message++) {
    const started = performance.now();
    let reply: string | undefined;
    void sender.send().then((text) => {
      reply = text;
    });
    for (; !reply; roundTrips++) {
      await other.command("NOOP");
      await imapCommand(imap, "NOOP");
      await imapCommand(imap, "STATUS Sent (MESSAGES)");
    }
    expect(reply).toStartWith("250");
    expect(performance.now() - started).toBeGreaterThanOrEqual(SYNC_DELAY_MS);
  }
  // Held up by the sync, they would manage only the few that fit between a sender's commands.
  expect(roundTrips).toBeGreaterThan(5 * 8);

  const before = readFileSync(syncLog, "utf8").length;
  expect(await sender.send({ content: LARGE })).toStartWith("250");
  const synced = readFileSync(syncLog, "utf8").slice(before);
  const commit = synced.indexOf("pillarbox.db-wal>");
  expect(commit).toBeGreaterThan(0);
  expect(synced.slice(0, commit)).toMatch(/bodies\/\w\w\/\w{32}>/);
  expect(synced.slice(0, commit)).toMatch(/bodies\/\w\w>/);
});

test("a sync that fails gives 4xx and a failing /health, and the server recovers", async () => {
  using folder = scratchFolder();
  await using server = await spawnServer(configIn(folder));
  {
    await using _ = await tamperWithSyncs(server.child.pid, "error=EIO", folder.join("syncs"));
    expect(await sendMail(server.port("smtp"))).toStartWith("451");
    expect(await sendMail(server.port("smtp"), { content: LARGE })).toStartWith("451");
    expect(await healthOf(server)).toBe(503);
  }
  expect(await healthOf(server)).toBe(200);
  expect(await sendMail(server.port("smtp"))).toStartWith("250");
  expect(await readMailbox(server)).toHaveLength(1);
});

test("a disk that is really full gives 452, and loses nothing", async () => {
  using folder = scratchFolder();
  const data = folder.join("data");
  mkdirSync(data);
  writeFileSync(
    folder.join("config.toml"),
    testConfig('store.min_free_space = "0"\nsmtp.trusted_networks = ["127.0.0.1"]'),
  );
  // In a mount namespace of its own, so that the small disk goes away with the process.
  const mount = `mount -t tmpfs -o size=8m,mode=700 tmpfs "$0" && exec "$@"`;
  const wrapper = ["unshare", "--mount", "sh", "-c", mount, data];
  await using server = await spawnServer(folder.join("config.toml"), { wrapper });
  expect(await sendMail(server.port("smtp"))).toStartWith("250");

  const filler = `/proc/${server.child.pid}/root${data}/filler`;
  expect(() => writeFileSync(filler, Buffer.alloc(9_000_000))).toThrow(/ENOSPC/);
  expect(await sendMail(server.port("smtp"))).toStartWith("452 4.3.1");
  expect(await sendMail(server.port("smtp"), { content: LARGE })).toStartWith("452 4.3.1");
  expect(await healthOf(server)).toBe(503);

  rmSync(filler);
  await eventually(async () => (await healthOf(server)) === 200);
  expect(await sendMail(server.port("smtp"))).toStartWith("250");
  expect(await readMailbox(server)).toHaveLength(2);
});
