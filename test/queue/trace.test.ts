import { expect, test } from "bun:test";
import { findStories } from "../../src/queue/trace.ts";
import { keepHouse } from "../../src/server/housekeeping.ts";
import { startDns } from "../support/dns.ts";
import { runPillarbox } from "../support/process.ts";
import { startTestServer } from "../support/server.ts";
import { sendMail } from "../support/smtp.ts";

const line = (fields) => `${JSON.stringify({ time: new Date().toISOString(), ...fields })}\n`;

test("history is kept whatever the log level, is flushed at shutdown, and expires", async () => {
  await using server = await startTestServer();
  await server.reload('log.level = "error"');
  await sendMail(server.port("smtp"), { to: "alice@example.org" });
  await server.restart();
  expect(server.logs.filter(({ queue_id }) => queue_id)).toEqual([]);

  const trace = (what) => runPillarbox(["trace", what, "-c", server.configPath]);
  expect((await trace("Alice@Example.org")).stdout).toMatch(/accepted.*delivered.*folder=INBOX/s);
  expect(await trace("lice@example.org")).toMatchObject({ code: 66, stdout: "" });

  server.advanceClock(29 * 86_400_000);
  await keepHouse(server.running.parts);
  expect(await findStories(server.store, "@example.org", 5)).toHaveLength(1);
  server.advanceClock(2 * 86_400_000);
  await keepHouse(server.running.parts);
  expect(await findStories(server.store, "@example.org", 5)).toEqual([]);
});

test("a flood of refusals pushes out old refusals, and no accepted mail", async () => {
  await using server = await startTestServer();
  const append = (text) => server.store.write("appendHistory", { text, maxSize: 8000 });
  await append(line({ queue_id: "KEPT", msg: "accepted" }));
  for (let count = 0; count < 100; count++) {
    await append(line({ queue_id: `R${count}`, ip: "192.0.2.1", msg: "refused" }));
  }
  expect(await findStories(server.store, "KEPT", 5)).toHaveLength(1);
  const refusals = await findStories(server.store, "192.0.2.1", 100);
  expect(refusals.length).toBeWithin(5, 30);
  expect(refusals.flat().map(({ queue_id }) => queue_id)).toContain("R99");
});

test("a message is found by its Message-ID, with its checks, alias and folder", async () => {
  using dns = await startDns({ "example.net": { TXT: ["v=spf1 ip4:127.0.0.1 -all"] } });
  await using server = await startTestServer(
    `aliases."info@example.org" = "bob@example.org"\n${dns.toml}`,
  );
  const content = "From: sender@example.net\r\nMessage-ID: <One@example.net>\r\n\r\nHello.\r\n";
  await sendMail(server.port("smtp"), { to: "info@example.org", content });
  await sendMail(server.port("smtp"), { from: "lost@example.net", to: "nobody@example.org" });
  await sendMail(server.port("submission"), { from: "lost@example.net" });
  await server.restart();

  const trace = async (what) =>
    (await runPillarbox(["trace", what, "-c", server.configPath])).stdout;
  expect(await trace("one@example.net")).toMatch(
    /ip=127.0.0.1.*spf=pass.*to=bob@example.org original_to=info@example.org.*folder=INBOX/s,
  );
  expect(await trace("lost@example.net")).toMatch(/550 5.1.1.*NOQUEUE.*530 5.7.0/s);
});
