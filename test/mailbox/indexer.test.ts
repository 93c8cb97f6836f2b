import { expect, test } from "bun:test";
import { createLogger } from "../../src/log/logger.ts";
import { openAccountAsAdmin } from "../../src/mailbox/account.ts";
import { Indexer } from "../../src/mailbox/search/indexer.ts";
import { openStore } from "../store/support.ts";
import { add } from "../support/mail-account.ts";

/** An indexer that looks only when it is told to, by a clock of its own. */
async function openIndexer() {
  const opened = await openStore();
  const { store } = opened;
  const account = await openAccountAsAdmin(store, "alice@example.org");
  const inbox = await account.openMailbox("INBOX");
  const world = { time: 0, minFreeSpace: 0 };
  const config = () => ({ store: { min_free_space: world.minFreeSpace } });
  const log = createLogger("error", () => {});
  const indexer = new Indexer(
    { store, config, log, now: () => world.time },
    new AbortController().signal,
  );
  return {
    ...opened,
    world,
    deliver: (count: number) =>
      Promise.all(Array.from({ length: count }, () => add(inbox, "A: b\n\nHello"))),
    /** How many are indexed afterwards. */
    async look() {
      await indexer.step();
      return (await store.read("readIndexProgress", undefined)).indexedEmailId;
    },
  };
}

test("signatures are made once 32 messages wait, and no more has come since the last look", async () => {
  await using index = await openIndexer();
  await index.deliver(31);
  expect([await index.look(), await index.look()]).toEqual([0, 0]);
  await index.deliver(1);
  expect([await index.look(), await index.look()]).toEqual([0, 32]);
});

test("after five minutes they are made anyway, but not on a disk that is nearly full", async () => {
  await using index = await openIndexer();
  await index.deliver(1);
  await index.look();
  index.world.time = 299_999;
  expect(await index.look()).toBe(0);
  Object.assign(index.world, { time: 300_000, minFreeSpace: Number.MAX_SAFE_INTEGER });
  expect(await index.look()).toBe(0);
  index.world.minFreeSpace = 0;
  await index.deliver(1);
  expect(await index.look()).toBe(2);
});

test("one commit has 500 signatures", async () => {
  await using index = await openIndexer();
  await index.deliver(510);
  expect([await index.look(), await index.look(), await index.look()]).toEqual([0, 500, 510]);
});
