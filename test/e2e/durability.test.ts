import { expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { writeFileSync } from "node:fs";
import { testConfig } from "../support/config.ts";
import { onPostgres } from "../support/engine.ts";
import { scratchFolder } from "../support/folder.ts";
import { readMailbox, waitForMail } from "../support/mailbox.ts";
import { runPillarbox, spawnServer } from "../support/process.ts";
import { seededRandom } from "../support/random.ts";
import { SmtpClient, sendMail } from "../support/smtp.ts";
import { eventually } from "../support/wait.ts";
import { Wire } from "../support/wire.ts";

const KILLS = Number(process.env.KILLS ?? 8);

function writeConfig(folder: ReturnType<typeof scratchFolder>) {
  writeFileSync(folder.join("config.toml"), testConfig('smtp.trusted_networks = ["127.0.0.1"]'));
  return folder.join("config.toml");
}

function contentOf(id: number) {
  const lines = id % 23 === 0 ? 12_000 : 50;
  return `Subject: ${id}\r\n\r\n${`line of ${id}...\r\n`.repeat(lines)}`;
}

/** Asking for a notice of success sends a message through the queue rather than past it. */
const isQueued = (id: number) => id % 3 === 0;

test(
  "after SIGKILL under load, every message that got 250 is there exactly once",
  async () => {
    using folder = scratchFolder();
    const config = writeConfig(folder);
    const random = seededRandom();
    const acknowledged: number[] = [];
    let nextId = 0;

    const sendUntilKilled = async (port: number) => {
      using client = await SmtpClient.open(port);
      for (let sent = 0; sent < 1000; sent++) {
        const id = nextId++;
        const rcptParameters = isQueued(id) ? "NOTIFY=SUCCESS" : "";
        const mail = { from: "bob@example.org", content: contentOf(id), rcptParameters };
        if ((await client.send(mail)).startsWith("250")) acknowledged.push(id);
      }
    };
    for (let kill = 0; kill < KILLS; kill++) {
      await using server = await spawnServer(config);
      const before = acknowledged.length;
      const senders = Promise.allSettled(
        Array.from({ length: 10 }, () => sendUntilKilled(server.port("smtp"))),
      );
      await eventually(() => acknowledged.length > before);
      await Bun.sleep(random.below(150));
      await server.stop("SIGKILL");
      await senders;
    }

    await using server = await spawnServer(config);
    const listQueue = () => runPillarbox(["queue", "list", "--json", "-c", config]);
    await eventually(async () => (await listQueue()).stdout === "");
    const messages = await readMailbox(server);
    const ids = messages.map((message) => Number(/^Subject: (\d+)/m.exec(message)?.[1]));
    const stored = new Set(ids);
    expect(stored.size).toBe(ids.length);
    expect(acknowledged.filter((id) => !stored.has(id))).toEqual([]);
    const bodyOf = (text: string) => text.slice(text.indexOf("\r\n\r\n"));
    expect(ids.filter((id, at) => bodyOf(messages[at]) !== bodyOf(contentOf(id)))).toEqual([]);

    const notices = await readMailbox(server, { user: "bob@example.org" });
    const noticed = notices.map((notice) => Number(/^Subject: (\d+)/m.exec(notice)?.[1]));
    expect(noticed.sort()).toEqual(ids.filter(isQueued).sort());
  },
  60_000 + KILLS * 5000,
);

test("SIGTERM lets a message finish, sends idle clients away and exits with 0", async () => {
  using folder = scratchFolder();
  const config = writeConfig(folder);
  await using server = await spawnServer(config);
  using idle = await SmtpClient.open(server.port("smtp"));
  using imap = await Wire.connect(server.port("imap"));
  await imap.line();
  using busy = await SmtpClient.open(server.port("smtp"));
  await busy.dialog(`
    C: MAIL FROM:<a@example.net>
    C: RCPT TO:<alice@example.org>
    C: DATA
    S: 250
    S: 250
    S: 354`);
  busy.wire.write("Subject: in flight\r\n");

  const exited = server.stop();
  expect(await idle.wire.closed()).toStartWith("421 4.3.2");
  expect(await imap.closed()).toStartWith("* BYE");
  await expect(Wire.connect(server.port("smtp"))).rejects.toThrow();
  expect(await busy.command("\r\nThe rest.\r\n.")).toStartWith("250");
  expect(await exited).toBe(0);
  expect(server.logs.at(-1)?.msg).toBe("stopped");

  await using again = await spawnServer(config);
  expect((await waitForMail(again))[0]).toEndWith("The rest.\r\n");
});

test.skipIf(onPostgres)(
  "a file that cannot grow gives 452, and later mail is still taken",
  async () => {
    using folder = scratchFolder();
    const wrapper = ["sh", "-c", 'trap "" XFSZ; ulimit -f 4096; exec "$@"', "sh"];
    await using server = await spawnServer(writeConfig(folder), { wrapper });
    // Random, or compression would make it fit.
    const content = `\r\n${randomBytes(6_000_000)
      .toString("base64")
      .replace(/.{1,76}/g, "$&\r\n")}`;
    expect(await sendMail(server.port("smtp"), { content })).toStartWith("452 4.3.1");
    expect(await sendMail(server.port("smtp"))).toStartWith("250");
    expect(await readMailbox(server)).toHaveLength(1);
  },
);
