// npm run bench -- import [MESSAGES]
// The time and the peak memory of moving one large folder in and out, beside a running server.
import { appendFileSync, mkdirSync, writeFileSync } from "node:fs";
import { loadavg } from "node:os";
import { testConfig } from "../support/config.ts";
import { scratchFolder } from "../support/folder.ts";
import { WORDS } from "../support/generated-mail.ts";
import { PILLARBOX, spawnServer } from "../support/process.ts";
import { seededRandom } from "../support/random.ts";
import { sendMail } from "../support/smtp.ts";

const MESSAGES = Number(process.argv[2] ?? 100_000);
const MAX_MEGABYTES = 200;

using folder = scratchFolder();
const configPath = folder.join("config.toml");
writeFileSync(configPath, testConfig('smtp.trusted_networks = "127.0.0.1"'));

function writeMaildir(top: string) {
  const random = seededRandom();
  const line = () => `${Array.from({ length: 10 }, () => random.pick(WORDS)).join(" ")}\n`;
  const someLines = Array.from({ length: 5000 }, line);
  mkdirSync(`${top}/cur`, { recursive: true });
  writeFileSync(`${top}/dovecot-uidlist`, "3 V1600000000 N1\n");
  for (let uid = 1; uid <= MESSAGES; uid++) {
    const length = uid % 500 === 0 ? 15_000 : 60;
    const body = Array.from({ length }, () => random.pick(someLines)).join("");
    const text = `From: bob@example.org\nMessage-ID: <${uid}@example.org>\nSubject: ${line()}\n${body}`;
    const name = `${1_600_000_000 + uid}.M${uid}P4242.mail.example.org,S=${text.length},W=${text.length + length}`;
    writeFileSync(`${top}/cur/${name}:2,S`, text);
    appendFileSync(`${top}/dovecot-uidlist`, `${uid} :${name}\n`);
  }
}

writeMaildir(folder.join("Maildir"));
await using server = await spawnServer(configPath);

async function measure(verb: string, user: string, path: string) {
  const start = performance.now();
  const words = [...verb.split(" "), user, folder.join(path), "-c", configPath];
  const child = Bun.spawn([...PILLARBOX, ...words], { stdout: "ignore", stderr: "pipe" });
  const said = child.stderr.text();
  let slowest = 0;
  while (child.exitCode === null && child.signalCode === null) {
    const sentAt = performance.now();
    await sendMail(server.port("smtp"), { to: "bob@example.org" });
    slowest = Math.max(slowest, performance.now() - sentAt);
    await Promise.race([Bun.sleep(500), child.exited]);
  }
  if (child.exitCode !== 0) throw new Error(await said);
  const megabytes = Math.round(child.resourceUsage().maxRSS / 1e6);
  if (megabytes > MAX_MEGABYTES) process.exitCode = 1;
  const seconds = ((performance.now() - start) / 1000).toFixed(1);
  console.log(`${verb}: ${seconds} s, ${megabytes} MB, slowest delivery ${slowest.toFixed(0)} ms`);
  console.log(`  ${(await said).trim().split("\n").at(-1)}`);
}

await measure("import maildir", "alice@example.org", "Maildir");
await measure("import maildir", "alice@example.org", "Maildir");
await measure("export mbox", "alice@example.org", "mbox");
await measure("import mbox", "bob@example.org", "mbox");
console.log(`Load average: ${loadavg()[0].toFixed(1)}`);
