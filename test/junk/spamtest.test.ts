import { expect, test } from "bun:test";
import { startDns } from "../support/dns.ts";
import { readMailbox } from "../support/mailbox.ts";
import { runPillarbox } from "../support/process.ts";
import { startTestServer } from "../support/server.ts";
import { sendMail } from "../support/smtp.ts";

const SCRIPT = `require ["spamtestplus", "fileinto"];
if spamtest :percent "25" { fileinto "Archive"; }`;

test("Sieve's spamtest reads the junk score", async () => {
  using dns = await startDns({ "strict.example": { TXT: ["v=spf1 -all"] } });
  await using server = await startTestServer(dns.toml);
  const put = ["sieve", "put", "alice@example.org", "junk", "--activate", "-c", server.configPath];
  expect((await runPillarbox(put, { input: SCRIPT })).code).toBe(0);
  await sendMail(server.port("smtp"), { from: "x@strict.example" });
  await sendMail(server.port("smtp"));
  expect(await readMailbox(server, { folder: "Archive" })).toEqual([
    expect.stringContaining("X-Junk-Score: 25; good; spf-fail=+25"),
  ]);
  expect(await readMailbox(server)).toHaveLength(1);
});
