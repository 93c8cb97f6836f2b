// How much mail 1, 2 and 3 nodes take in together. docs/run/cluster.md has the method.
import { startNodes } from "../interop/support/cluster.ts";
import { startPostgresql, startStandby } from "../interop/support/postgresql.ts";
import { run } from "../interop/support/programs.ts";
import { PASSWORD_HASH } from "../support/config.ts";
import { newStoreUrl } from "../support/engine.ts";

const MESSAGES = Number(process.argv[2] ?? 3000);
const SESSIONS = 30;
const USERS = 10;
const TOML = Array.from(
  { length: USERS },
  (_, at) => `[users."${at}user@example.org"]\npassword = "${PASSWORD_HASH}"`,
).join("\n");

async function measure(name: string, count: number, url: string) {
  await using nodes = await startNodes(count, url, TOML);
  // Each user's mail is spread over all nodes, so they do contend for the same mailboxes.
  const session = (at: number, messages: number) => {
    const amount = ["-d", "-l", "4096", "-m", `${Math.ceil(messages / SESSIONS)}`];
    const recipient = `${at % USERS}user@example.org`;
    const envelope = ["-M", "client.example.net", "-f", "sender@example.net", "-t", recipient];
    const address = `127.0.0.1:${nodes[at % count].port("smtp")}`;
    return run(["smtp-source", ...amount, ...envelope, address], { timeout: 600_000 });
  };
  const send = (messages: number) =>
    Promise.all(Array.from({ length: SESSIONS }, (_, at) => session(at, messages)));
  await send(MESSAGES / 5);
  const start = performance.now();
  await send(MESSAGES);
  const rate = Math.round((1000 * MESSAGES) / (performance.now() - start));
  console.log(`${name}, ${count} ${count === 1 ? "node" : "nodes"}: ${rate} messages a second`);
}

await measure("SQLite", 1, "");
await using primary = await startPostgresql("", ["fsync=on"]);
for (const count of [1, 2, 3]) await measure("PostgreSQL", count, newStoreUrl(primary.url));
await using _standby = await startStandby(primary, ["fsync=on"]);
await measure("PostgreSQL with a synchronous standby", 3, newStoreUrl(primary.url));
