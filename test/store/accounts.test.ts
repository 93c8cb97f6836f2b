// Renaming and erasing an account. The fixture has rows in nearly every table, so a new table that
// names a person fails here until it hangs on the account's id.
import { Database } from "bun:sqlite";
import { expect, test } from "bun:test";
import { readFileSync, writeFileSync } from "node:fs";
import { FORMAT_VERSION } from "../../src/store/format.ts";
import { SCHEMA } from "../../src/store/schema.ts";
import { Store } from "../../src/store/store.ts";
import { checkQueue, readExpected, serveFixture } from "../fixtures/checks.ts";
import { ALICE, BOB, CAROL } from "../fixtures/mail.ts";
import { askImap, copyFixture, type Site } from "../fixtures/site.ts";
import { ImapClient } from "../support/imap.ts";
import { readMailbox } from "../support/mailbox.ts";
import { startTestServer } from "../support/server.ts";
import { sendMail } from "../support/smtp.ts";

/** No row of these belongs to a person. A new table goes here, or refers to `accounts`. */
const SHARED_TABLES = [
  ...["store_format", "default_folders", "clock_gaps", "nodes", "bans", "traffic"],
  ...["history_mail", "history_refusals", "report_counts", "received_reports"],
  // Content, which goes with its last copy.
  ...["bodies", "body_data", "emails", "search_signatures"],
  // Mail in transit. src/store/accounts.ts follows its owner's name.
  ...["queue_messages", "queue_recipients", "queue_destinations", "queue_receipts"],
];

/** These hold an address as part of a message, or of the login at another server. */
const MAIL_TEXT = [
  ...["bodies.structure", "emails.trace", "queue_messages.details", "queue_recipients.details"],
  ...["to", "from", "cc", "bcc"].map((field) => `account_emails.${field}_text`),
  ...["sync_folders.peer", "correspondents.address"],
];

function listTables(database: Database) {
  const names = "SELECT name FROM sqlite_schema WHERE type = 'table' AND name NOT LIKE 'sqlite%'";
  const columnOf = (query: string, ...values: string[]) =>
    database
      .query(query)
      .values(...values)
      .flat() as string[];
  return columnOf(names).map((name) => ({
    name,
    columns: columnOf("SELECT name FROM pragma_table_info(?)", name),
    parents: columnOf(`SELECT "table" FROM pragma_foreign_key_list(?)`, name),
  }));
}

test("every table hangs on an account, or is known to belong to no one", () => {
  using database = new Database(":memory:");
  for (const statement of SCHEMA) database.run(statement);
  const owned = new Set(["accounts"]);
  // A table comes after those that it refers to.
  for (const { name, columns, parents } of listTables(database)) {
    if (columns.includes("account_id") || parents.some((one) => owned.has(one))) owned.add(name);
    expect(owned.has(name), name).toBe(!SHARED_TABLES.includes(name));
    const byName = columns.filter((one) => /^(?:account|user|owner|login)(?:_name)?$/.test(one));
    expect(byName, name).toEqual(name === "web_sessions" ? ["login_name"] : []);
  }
});

/** The columns in which some row holds `name`, and the tables with a row of the account `id`. */
function findTraces(site: Site, name: string, id: number) {
  using database = new Database(site.join("data/pillarbox.db"));
  const has = (table: string, condition: string, value) =>
    database.query(`SELECT 1 FROM ${table} WHERE ${condition}`).get(value) !== null;
  const traces = {
    named: [],
    owned: [],
    dangling: database.query("PRAGMA foreign_key_check").all(),
  };
  for (const { name: table, columns } of listTables(database)) {
    for (const column of columns) {
      const place = `${table}.${column}`;
      // The key of what sync remembers is its peer.
      const isText = `typeof(${column}) = 'text'${table === "key_values" ? " AND kind NOT LIKE 'sync-%'" : ""}`;
      if (!MAIL_TEXT.includes(place) && has(table, `${isText} AND instr(${column}, ?)`, name)) {
        traces.named.push(place);
      }
      if (/^(?:account|grantee)_id$/.test(column) && has(table, `${column} = ?`, id)) {
        traces.owned.push(table);
      }
    }
  }
  return traces;
}

async function openFixture() {
  const site = await copyFixture(`format-${FORMAT_VERSION}`);
  const store = await Store.open(site.join("data"), Date.now);
  return {
    site,
    store,
    async [Symbol.asyncDispose]() {
      await store.close();
      site[Symbol.dispose]();
    },
  };
}

async function erase(store: Store, name: string) {
  for (let steps = 0; await store.write("eraseAccount", name); steps++) {
    expect(steps).toBeLessThan(100);
    expect(await store.read("findBrokenRules", undefined)).toEqual([]);
  }
}

async function queuedOwners(store: Store) {
  const queued = await store.read("listQueue", { limit: 100 });
  return queued.map(({ message }) => [message.account, message.client?.user]);
}

test.each([ALICE, BOB, CAROL])(
  "renaming %s keeps every row, and the name in none",
  async (name) => {
    await using fixture = await openFixture();
    const { site, store } = fixture;
    const id = await store.read("findAccountId", name);
    const { owned } = findTraces(site, name, id);
    const owners = await queuedOwners(store);
    const to = "new@example.org";
    await store.write("renameAccount", { from: name, to });
    expect(await store.read("findAccountId", to)).toBe(id);
    const stillOwned = owned.filter((table) => table !== "web_sessions");
    expect(findTraces(site, name, id)).toEqual({ named: [], owned: stillOwned, dangling: [] });
    const followed = owners.map((pair) => pair.map((one) => (one === name ? to : one)));
    expect(await queuedOwners(store)).toEqual(followed);
  },
);

test.each([ALICE, BOB, CAROL])(
  "erasing %s leaves nothing of theirs, and all of others'",
  async (name) => {
    await using fixture = await openFixture();
    const { site, store } = fixture;
    const id = await store.read("findAccountId", name);
    const others = (await store.read("listUsage", 0)).filter((usage) => usage.id !== id);
    expect(findTraces(site, name, id).owned.length).toBeGreaterThan(5);
    await erase(store, name);
    expect(findTraces(site, name, id)).toEqual({ named: [], owned: [], dangling: [] });
    expect((await queuedOwners(store)).flat()).not.toContain(name);
    expect(await store.read("listUsage", 0)).toEqual(others);
  },
);

test("a renamed user has the same folders, UIDs and devices, and their queued mail leaves", async () => {
  await using fixture = await openFixture();
  const { site, store } = fixture;
  const to = "alicia@example.org";
  await store.write("renameAccount", { from: ALICE, to });
  writeFileSync(site.configPath, readFileSync(site.configPath, "utf8").replaceAll(ALICE, to));
  await using server = await serveFixture(site);
  const { imap, appPassword } = readExpected(site);
  const answers = imap[ALICE].filter(([command]) => !/^GET(?:ACL|QUOTA)/.test(command));
  const commands = answers.map(([command]) => command);
  expect(await askImap(server, to, commands)).toEqual(answers);
  using client = await ImapClient.connect(server);
  await client.ok(`LOGIN ${to} ${appPassword}`);
  const [listed] = await askImap(server, BOB, ['LIST "" Shared/*']);
  expect(listed.at(-1)).toContain(`Shared/${to}/Team/Entw&APw-rfe`);
  await checkQueue(server);
});

test("the queued mail of an erased user is still delivered", async () => {
  await using fixture = await openFixture();
  await erase(fixture.store, ALICE);
  await using server = await serveFixture(fixture.site);
  await checkQueue(server);
});

test("a running server gives an erased address's next user nothing, and follows a rename", async () => {
  await using server = await startTestServer();
  const { store } = server;
  const source = Buffer.from('require ["fileinto", "mailbox"]; fileinto :create "Filed";');
  await store.write("putScript", { account: ALICE, name: "main", source, maxScripts: 1 });
  await store.write("activateScript", { account: ALICE, name: "main" });
  await sendMail(server.port("smtp"), { to: ALICE });
  await sendMail(server.port("smtp"), { to: BOB });
  await expect(store.write("renameAccount", { from: ALICE, to: BOB })).rejects.toThrow("already");

  await erase(store, BOB);
  await store.write("renameAccount", { from: ALICE, to: BOB });
  await sendMail(server.port("smtp"), { to: BOB });
  expect(await readMailbox(server, { user: BOB, folder: "Filed" })).toHaveLength(2);
  expect(await readMailbox(server, { user: BOB })).toEqual([]);

  await erase(store, BOB);
  await sendMail(server.port("smtp"), { to: BOB });
  expect(await readMailbox(server, { user: BOB })).toHaveLength(1);
});

test("a user's junk rating of queued mail follows them", async () => {
  await using fixture = await openFixture();
  const { site, store } = fixture;
  const rating = (score: number) => ({ score, junk: true, reasons: "" });
  using database = new Database(site.join("data/pillarbox.db"));
  database.run("UPDATE queue_messages SET details = json_set(details, '$.junkRatings', json(?))", [
    JSON.stringify({ [BOB]: rating(1), [CAROL]: rating(2) }),
  ]);
  await store.write("renameAccount", { from: BOB, to: "new@example.org" });
  await erase(store, CAROL);
  const [{ message }] = await store.read("listQueue", { limit: 1 });
  expect(message.junkRatings).toEqual({ "new@example.org": rating(1) });
});
