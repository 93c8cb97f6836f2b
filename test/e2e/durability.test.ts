import { expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { writeFileSync } from "node:fs";
import { testConfig } from "../support/config.ts";
import { onPostgres } from "../support/engine.ts";
import { scratchFolder } from "../support/folder.ts";
import { readMailbox, waitForMail } from "../support/mailbox.ts";
import { spawnServer } from "../support/process.ts";
import { SmtpClient, sendMail } from "../support/smtp.ts";
import { Wire } from "../support/wire.ts";

function writeConfig(folder: ReturnType<typeof scratchFolder>) {
  writeFileSync(folder.join("config.toml"), testConfig('smtp.trusted_networks = ["127.0.0.1"]'));
  return folder.join("config.toml");
}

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
