import { expect, test } from "bun:test";
import { renameSync, writeFileSync } from "node:fs";
import { scratchFolder } from "../support/folder.ts";
import { literal, openInbox } from "../support/imap.ts";
import { readMailbox } from "../support/mailbox.ts";
import { seededRandom } from "../support/random.ts";
import { SmtpClient, sendMail } from "../support/smtp.ts";
import { eventually } from "../support/wait.ts";
import { Wire } from "../support/wire.ts";
import { LARGE, OUTGOING, SMALL, startFaultySite } from "./support/faulty-site.ts";
import { run } from "./support/programs.ts";

const REPEATS = Number(process.env.REPEATS ?? 1);
const YEAR_SECONDS = 365 * 86_400;

/** On a connection that stays open. */
async function askHealth(wire: Wire) {
  wire.write("GET /health HTTP/1.1\r\nHost: localhost\r\n\r\n");
  const head = [await wire.line()];
  while (head.at(-1) !== "") head.push(await wire.line());
  await wire.bytes(Number(/content-length: (\d+)/i.exec(head.join())[1]));
  return Number(head[0].split(" ")[1]);
}

test("with no file descriptors left, what needs one is put off, and the server recovers", async () => {
  await using site = await startFaultySite();
  using smtp = await SmtpClient.open(site.port("smtp"));
  using imap = await openInbox(site, LARGE);
  using http = await Wire.connect(site.port("http"));
  expect(await askHealth(http)).toBe(200);
  expect(await smtp.send({ ...OUTGOING, content: LARGE })).toStartWith("250");

  const limit = (count: number) => run(["prlimit", "--pid", `${site.pid}`, `--nofile=${count}:`]);
  await limit(3);
  await site.retried();
  site.mx.options.script = undefined;
  using waiting = await Wire.connect(site.port("smtp"));
  expect(await smtp.send({ content: LARGE })).toStartWith("451 4.3.0");
  expect((await imap.send(`APPEND INBOX ${literal(LARGE)}`)).at(-1)).toStartWith(
    "NO [UNAVAILABLE]",
  );
  expect(await smtp.send({ content: SMALL })).toStartWith("250");
  await site.retried();
  expect(await askHealth(http)).toBe(503);

  await limit(1024);
  expect(await waiting.line()).toStartWith("220 ");
  await site.expectRecovery(LARGE);
  expect(await sendMail(site.port("smtp"), { content: LARGE })).toStartWith("250");
  expect(await readMailbox(site)).toHaveLength(3);
});

test(
  "a clock that starts in 1970 and then jumps by years bounces and strands nothing",
  async () => {
    using folder = scratchFolder();
    const setOffset = (seconds: number) => {
      writeFileSync(folder.join("draft"), `${seconds < 0 ? "" : "+"}${seconds}\n`);
      renameSync(folder.join("draft"), folder.join("offset"));
    };
    setOffset(10 - Math.floor(Date.now() / 1000));
    await using site = await startFaultySite({
      LD_PRELOAD: "/usr/$LIB/faketime/libfaketimeMT.so.1",
      FAKETIME_TIMESTAMP_FILE: folder.join("offset"),
      FAKETIME_NO_CACHE: "1",
      FAKETIME_DONT_FAKE_MONOTONIC: "1",
    });
    const serverTime = () => new Date(site.logs.at(-1).time).getTime();
    expect(new Date(serverTime()).getUTCFullYear()).toBe(1970);
    using smtp = await SmtpClient.open(site.port("smtp"));
    using imap = await openInbox(site);
    expect(await smtp.send({ ...OUTGOING, content: SMALL })).toStartWith("250");

    const random = seededRandom();
    const jumps = Array.from({ length: REPEATS }, () => [
      1 + random.below(30),
      -1 - random.below(30),
    ]);
    const years = [0, ...jumps.flat(), 0];
    for (const year of years) {
      await site.retried();
      setOffset(year * YEAR_SECONDS);
      const wanted = Date.now() + year * YEAR_SECONDS * 1000;
      await eventually(
        () => Math.abs(serverTime() - wanted) < 600_000,
        "the server's clock to jump",
      );
      expect(await smtp.send({ content: SMALL })).toStartWith("250");
      await imap.ok("NOOP");
      expect(await site.health()).toBe(200);
    }
    await site.expectRecovery(SMALL);
    expect(await readMailbox(site)).toHaveLength(years.length);
  },
  60_000 * REPEATS,
);
