// The SQLite end of a move. interop/store-move.test.ts has the whole of one.
import { expect, spyOn, test } from "bun:test";
import { ExclusiveSqlite } from "../../src/store/exclusive.ts";
import { SqliteDriver } from "../../src/store/sqlite/driver.ts";
import { Store } from "../../src/store/store.ts";
import { scratchFolder } from "../support/folder.ts";

async function makeStore(path) {
  const store = await Store.open(path, Date.now);
  await store.write("ensureAccount", "alice@example.org");
  await store.close();
}

/** As when the disk has room for the log, but not for the same pages in the file too. */
function failCheckpoints() {
  const { all } = SqliteDriver.prototype;
  return spyOn(SqliteDriver.prototype, "all").mockImplementation(function (statement, ...rest) {
    if (!statement.includes("wal_checkpoint")) return all.call(this, statement, ...rest);
    return Promise.reject(new Error("database or disk is full"));
  });
}

test("a commit fails if the one file does not have it, since a move keeps only that", async () => {
  using folder = scratchFolder();
  await makeStore(folder.path);
  using _ = failCheckpoints();
  using store = new ExclusiveSqlite(folder.path);
  await expect(store.commit()).rejects.toThrow("disk is full");
});

test("where the log stays beside the file, the commit holds without a checkpoint", async () => {
  using folder = scratchFolder();
  await makeStore(folder.path);
  using _ = failCheckpoints();
  {
    using store = new ExclusiveSqlite(folder.path, { keepsLog: true });
    await store.sql.run("UPDATE accounts SET name = 'bob@example.org'");
    await store.commit();
  }
  using again = new ExclusiveSqlite(folder.path);
  expect(await again.sql.values("SELECT name FROM accounts")).toEqual([["bob@example.org"]]);
});

test("the last id covers the grants that were made after a move to SQLite", async () => {
  using folder = scratchFolder();
  await makeStore(folder.path);
  using store = new ExclusiveSqlite(folder.path);
  await store.setLastId("grants", 0);
  const id = await store.sql.insert(
    "INSERT INTO grants (mailbox_id, grantee, rights) VALUES (1, '@example.org', 'lr')",
  );
  expect(await store.lastId("grants")).toBe(id);

  await store.setLastId("mailboxes", 500);
  expect(await store.lastId("mailboxes")).toBe(500);
});
