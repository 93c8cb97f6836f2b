// Stores of format 1, of any size and on either engine, for the tests and the benchmark of its migration.
import { expect } from "bun:test";
import { readFileSync } from "node:fs";
import { ExclusivePostgres, ExclusiveSqlite } from "../../src/store/exclusive.ts";
import { FORMAT_VERSION } from "../../src/store/format.ts";
import { checkMailboxes, checkQueue, serveFixture } from "../fixtures/checks.ts";
import { copyFixture } from "../fixtures/site.ts";
import { PILLARBOX } from "../support/process.ts";
import { seededRandom } from "../support/random.ts";

const ROWS_PER_INSERT = 200;
const TABLES = {
  sqlite: "SELECT name FROM sqlite_schema WHERE type = 'table' ORDER BY 1",
  postgres: "SELECT tablename::text FROM pg_tables WHERE schemaname = current_schema() ORDER BY 1",
};

/** A copy of the fixture, for `using`. With `postgres`, which must be empty, the store is there. */
export async function openFormat1(postgres?: { url: string; sql(script: string): unknown }) {
  const site = await copyFixture(postgres ? "format-1-postgres" : "format-1");
  if (postgres) {
    await postgres.sql(readFileSync(site.join("dump.sql"), "utf8"));
    site.connect({ store: { url: postgres.url } });
  }

  /** Whatever its format, in one transaction. */
  async function inStore(work) {
    using store = postgres
      ? await ExclusivePostgres.connect(postgres.url)
      : new ExclusiveSqlite(site.join("data"));
    if (store instanceof ExclusivePostgres) await store.begin();
    const result = await work(store);
    await store.commit();
    return result;
  }
  const query = (statement: string) => inStore(({ sql }) => sql.values(statement));

  return {
    ...site,
    query,
    format: async () => (await query("SELECT version FROM store_format"))[0][0],
    addMail: (count: number) => inStore(({ sql }) => addMail(sql, count)),
    /** For each table, the number of its rows and a sum of their hashes. */
    digest: () => inStore(digestTables),
  };
}

export type Format1 = Awaited<ReturnType<typeof openFormat1>>;

async function digestTables(store) {
  const digests = {};
  for (const [table] of await store.sql.values(TABLES[store.engine])) {
    const digest = { rows: 0, sum: 0n };
    for await (const rows of store.scan(`SELECT * FROM ${table}`)) {
      digest.rows += rows.length;
      for (const row of rows) digest.sum += BigInt(Bun.hash(JSON.stringify(row)));
    }
    digests[table] = digest;
  }
  return digests;
}

/** About 2 KB, with the structure that format 1 stored for it. Three in four are replies. */
function makeMessage(number: number, random: ReturnType<typeof seededRandom>) {
  const word = () => random.below(36 ** 6).toString(36);
  const idOf = (one: number) => `<${Bun.hash(`${one}`).toString(36)}.${one}@mail.example.net>`;
  const first = number - (number % 4);
  const earlier = Array.from({ length: number - first }, (_, at) => idOf(first + at));
  const sender = { name: `Sender ${number % 97}`, local: `s${number % 97}`, domain: "example.net" };
  const envelope = {
    date: new Date(1.7e12 + random.below(1e8) * 1000).toUTCString(),
    subject: `${earlier.length > 0 ? "Re: " : ""}Minutes of meeting ${first}, and what is left to do`,
    from: [sender],
    to: [{ name: "Dave", local: "dave", domain: "example.org" }],
    messageId: idOf(number),
    inReplyTo: earlier.at(-1),
    references: earlier.join(" ") || undefined,
  };
  const fields = [
    `Date: ${envelope.date}`,
    `Subject: ${envelope.subject}`,
    `From: ${sender.name} <${sender.local}@example.net>`,
    "To: Dave <dave@example.org>",
    `Message-ID: ${envelope.messageId}`,
  ];
  if (earlier.length > 0) {
    fields.push(`In-Reply-To: ${envelope.inReplyTo}`, `References: ${envelope.references}`);
  }
  const header = `${fields.join("\r\n")}\r\n\r\n`;
  const lines = Array.from(
    { length: 25 },
    () => `${Array.from({ length: 9 }, word).join(" ")}\r\n`,
  );
  const data = Buffer.from(header + lines.join(""));
  const type = { type: "text", subtype: "plain", parameters: [], encoding: "7bit" };
  const place = { start: 0, bodyStart: header.length, end: data.length, lines: lines.length };
  return { data, structure: JSON.stringify({ ...type, ...place, envelope }) };
}

function insertRows(sql, table: string, rows: unknown[][]) {
  const row = `(${rows[0].map(() => "?").join(", ")})`;
  return sql.run(`INSERT INTO ${table} VALUES ${rows.map(() => row).join(", ")}`, ...rows.flat());
}

/** For a new account, dave@example.org, and a greylisted attempt for each tenth message. */
async function addMail(sql, count: number) {
  const random = seededRandom();
  const trace = `Received: from mail.example.net\r\n\tby mail.example.org ${"(comment) ".repeat(30)}\r\n`;
  const accountId = await sql.insert(
    "INSERT INTO accounts (name, last_uid_validity, used_messages) VALUES (?, 1, ?)",
    ...["dave@example.org", count],
  );
  const mailboxId = await sql.insert(
    `INSERT INTO mailboxes (account_id, name, uid_validity, uid_next, highest_modseq)
     VALUES (?, 'INBOX', 1, ?, ?)`,
    ...[accountId, count + 1, count + 1],
  );
  const FIRST_ID = 1000;
  for (let first = 0; first < count; first += ROWS_PER_INSERT) {
    const rows = { bodies: [], body_data: [], emails: [], messages: [], gate_memories: [] };
    for (let number = first; number < Math.min(count, first + ROWS_PER_INSERT); number++) {
      const { data, structure } = makeMessage(number, random);
      const [id, size, time] = [FIRST_ID + number, trace.length + data.length, sql.now];
      rows.bodies.push([id, data.length, Bun.SHA256.hash(data), null, structure]);
      rows.body_data.push([id, data]);
      rows.emails.push([id, id, trace, null]);
      rows.messages.push([mailboxId, number + 1, number + 2, 0, "", size, time, time, id]);
      if (number % 10 === 0) rows.gate_memories.push(["greylisted", `${id}`, "", time, 2 * time]);
    }
    for (const [table, own] of Object.entries(rows)) await insertRows(sql, table, own);
  }
  await sql.run(
    "UPDATE accounts SET used_bytes = (SELECT SUM(size) FROM messages WHERE mailbox_id = ?) WHERE id = ?",
    ...[mailboxId, accountId],
  );
  if (sql.link) {
    for (const table of ["bodies", "emails"]) {
      await sql.run(`SELECT setval('${table}_id_seq', ${FIRST_ID + count})`);
    }
  }
}

/** Runs `serve` until its log says that the migration has begun. For `await using`. */
export async function beginMigration(site: Format1, env = {}) {
  const child = Bun.spawn([...PILLARBOX, "serve", "-c", site.configPath], {
    env: { ...process.env, ...env },
    timeout: 3_600_000,
  });
  const reader = child.stdout.getReader();
  let log = "";
  async function logged(message: string) {
    while (!log.includes(`"msg":"${message}"}\n`)) {
      const { value, done } = await reader.read();
      if (done) throw new Error(`serve ended before "${message}":\n${log}`);
      log += Buffer.from(value);
    }
    return JSON.parse(log.split("\n").find((line) => line.endsWith(`"msg":"${message}"}`)));
  }
  await logged("migrating the store");
  const stop = (signal: NodeJS.Signals) => {
    child.kill(signal);
    return child.exited;
  };
  return { pid: child.pid, logged, stop, [Symbol.asyncDispose]: () => stop("SIGKILL") };
}

/** Kills at ever later moments, until one start gets through. Returns the number of kills before. */
export async function killMigration(site: Format1) {
  const random = seededRandom();
  const before = await site.digest();
  let kills = 0;
  for (let delay = 0; kills < 30; delay = (delay + 30) * (1.5 + random.next())) {
    await using server = await beginMigration(site);
    await Bun.sleep(delay);
    await server.stop("SIGKILL");
    if ((await site.format()) === FORMAT_VERSION) break;
    // So the earlier release finds every row as it left it.
    expect(await site.digest()).toEqual(before);
    kills++;
  }
  expect(await site.format()).toBe(FORMAT_VERSION);
  expect(await site.run("verify")).toStartWith("No damage");
  await using server = await serveFixture(site);
  await checkMailboxes(server);
  await checkQueue(server);
  const after = await site.digest();
  expect(after.messages.rows).toBeGreaterThanOrEqual(before.messages.rows);
  return kills;
}
