import { expect, test } from "bun:test";
import { readdirSync } from "node:fs";
import { mailqEntry } from "../../src/cli/queue.ts";
import { onPostgres } from "../support/engine.ts";
import { runPillarbox } from "../support/process.ts";
import { startTestServer } from "../support/server.ts";
import { SmtpClient, sendMail } from "../support/smtp.ts";
import { eventually } from "../support/wait.ts";
import { jsonLines, site } from "./site.ts";

const TRUSTING = 'smtp.trusted_networks = "127.0.0.1"';

test("before the first start the queue is empty, and asking creates nothing", async () => {
  using here = site();
  expect((await here.run("queue list")).stdout).toBe("Mail queue is empty\n");
  expect(await here.run("queue list --json")).toEqual({ code: 0, stdout: "", stderr: "" });
  expect((await here.run("queue flush")).code).toBe(0);
  if (!onPostgres) expect(readdirSync(here.path)).toEqual(["config.toml"]);
});

test("a deferred message is listed, and a running server notices a flush", async () => {
  await using server = await startTestServer(TRUSTING);
  const run = async (...words) => (await runPillarbox([...words, "-c", server.configPath])).stdout;
  const attempts = async () =>
    (await server.store.read("listQueue", { limit: 1 }))[0].recipients[0].attempts;
  await sendMail(server.port("smtp"), { from: "bob@example.org", to: "far@example.net" });
  await eventually(async () => (await attempts()) === 1);

  const [entry] = jsonLines(await run("queue", "list", "--json"));
  expect(entry).toEqual({
    queue_name: "deferred",
    queue_id: expect.stringMatching(/^\w+$/),
    arrival_time: expect.closeTo(Date.now() / 1000, -3),
    message_size: expect.any(Number),
    forced_expire: false,
    sender: "bob@example.org",
    recipients: [{ address: "far@example.net", delay_reason: expect.any(String) }],
  });
  expect((await run("queue", "list")).split("\n").map((line) => line.trim())).toEqual([
    expect.stringContaining("-Queue ID-"),
    expect.stringMatching(/^\w+ +\d+ \w{3} \w{3} [ \d]\d \d\d:\d\d:\d\d +bob@example.org$/),
    `(${entry.recipients[0].delay_reason})`,
    "far@example.net",
    "",
    "-- 0 Kbytes in 1 Request.",
    "",
  ]);
  expect(await run("queue", "flush")).toBe("Mail for 1 recipient will be tried now.\n");
  await eventually(async () => (await attempts()) === 2);
});

test("a queue of several pages is listed whole, with the server stopped", async () => {
  await using server = await startTestServer(TRUSTING);
  using client = await SmtpClient.open(server.port("smtp"));
  for (let sent = 0; sent < 205; sent++) await client.send({ to: "far@example.net" });
  await server.running.stop(0);
  const { stdout } = await runPillarbox(["queue", "list", "--json", "-c", server.configPath]);
  expect(new Set(jsonLines(stdout).map(({ queue_id }) => queue_id)).size).toBe(205);
});

test("a stranger's text cannot steer the terminal or forge a line", () => {
  const entry = mailqEntry({
    message: { id: "ID", sender: "", arrivedAt: 0 },
    size: 1,
    recipients: [{ address: "a\u202e@example.net", delayReason: "\x1b[2J\r\nforged\x9b" }],
  });
  expect(entry).toMatch(/MAILER-DAEMON\n +\(\?\[2J\?\?forged\?\)\n +a\?@example.net\n$/);
});
