import { expect, test } from "bun:test";
import { writeFileSync } from "node:fs";
import { loadConfig } from "../../src/config/load.ts";
import { readTemplates } from "../../src/queue/report.ts";
import { site } from "../cli/site.ts";
import { activate } from "../sieve/support.ts";
import { testConfig } from "../support/config.ts";
import { waitForMail } from "../support/mailbox.ts";
import { startMx } from "../support/mx.ts";
import { startTestServer } from "../support/server.ts";
import { sendMail } from "../support/smtp.ts";
import { eventually } from "../support/wait.ts";

const user = "bob@example.org";
const refuse = (command: string) => (/^RCPT/.test(command) ? "550 5.1.1 No" : undefined);
const TEMPLATE = `# Ours
failure_template = <<END
Charset: utf-8
From: MAILER-DAEMON (Post Room)
subject: Came back
Postmaster-Subject: For your records

Grüße from $myhostname after \${maximal_queue_lifetime_days} days, for $$0.
END
`;

test("the sender gets the admin's wording, and the postmaster the header", async () => {
  using mx = await startMx({ script: refuse });
  const toml = `${mx.toml}[queue]\nbounce_template_file = "bounce.cf"\nnotify_classes = "bounce"`;
  await using server = await startTestServer(toml, { "bounce.cf": TEMPLATE });
  await sendMail(server.port("submission"), { user, to: "x@example.net" });
  const bounce = Buffer.from((await waitForMail(server, 1, { user }))[0], "latin1").toString();
  expect(bounce).toMatch(/From: Post Room <MAILER-DAEMON@example.org>.*Subject: Came back/s);
  expect(bounce).toContain("8bit\r\n\r\nGrüße from mail.example.org after 5 days, for $0.");
  const [copy] = await waitForMail(server);
  expect(copy).toMatch(/Subject: For your records.*x@example.net.*Subject: Hello/s);
  expect(copy).not.toContain("Hello.");
});

test("a failed bounce is told to the postmaster, and a failed notice to no one", async () => {
  using mx = await startMx({ script: refuse });
  await using server = await startTestServer(`smtp.trusted_networks = "127.0.0.1"\n${mx.toml}
    [queue]
    notify_classes = ["2bounce"]
    notice_recipient = "admin@example.net"`);
  await sendMail(server.port("smtp"), { from: "sender@example.net", to: "x@example.net" });
  const failures = await server.logged("failed", 3);
  expect(failures.map(({ to }) => to.split("@")[0])).toEqual(["x", "sender", "admin"]);
  expect(await server.store.read("listQueue", { limit: 1 })).toEqual([]);
});

test("a notice that the postmaster's script redirects causes no other if that fails", async () => {
  using mx = await startMx({ script: refuse });
  await using server = await startTestServer(`smtp.trusted_networks = "127.0.0.1"\n${mx.toml}
    [queue]
    notify_classes = ["2bounce"]`);
  await activate(server, 'redirect :copy "admin@example.net";');
  await sendMail(server.port("smtp"), { from: "sender@example.net", to: "x@example.net" });
  await server.logged("failed", 3);
  await eventually(async () => (await server.store.read("listQueue", { limit: 1 })).length === 0);
  expect(await waitForMail(server)).toHaveLength(1);
});

test("templates read the same however they are saved, and errors name their line", async () => {
  using here = site(testConfig('queue.bounce_template_file = "bounce.cf"'));
  const read = async (content) => {
    writeFileSync(here.join("bounce.cf"), content);
    return readTemplates(await loadConfig(here.configPath));
  };
  const windows = Buffer.from(`\ufeff${TEMPLATE.replaceAll("\n", "\r\n")}`, "utf16le");
  expect(await read(windows)).toEqual(await read(TEMPLATE));
  for (const [from, to, error] of [
    ["$myhostname", "$nothing", ":8: unknown name $nothing"],
    ["\nEND", "", ":2: no line with END"],
    ["subject", "Topic", ":5: unknown header Topic"],
    ["failure_", "failed_", ":2: expected"],
  ]) {
    await expect(read(TEMPLATE.replace(from, () => to))).rejects.toThrow(`bounce.cf${error}`);
  }
  expect(await here.run("config check")).toMatchObject({ code: 78 });
});
