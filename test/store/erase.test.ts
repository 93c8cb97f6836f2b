// What others have of an account that is renamed or erased.
import { expect, test } from "bun:test";
import { ALL_UIDS } from "../../src/store/mail/message-reads.ts";
import { deliver, listCopies, mail, mailboxIdOf, openStore, smallBody } from "./support.ts";

const [ALICE, BOB] = ["alice@example.org", "bob@example.org"];
const OTHER = `Shared/${ALICE}.example/INBOX`;

/** Each shares INBOX with the other, and Bob has a copy of Alice's first message. */
async function openShared() {
  const opened = await openStore();
  const { store } = opened;
  await deliver(store, mail("1", "x"), ALICE);
  const [hers, his] = [await mailboxIdOf(store, ALICE), await mailboxIdOf(store, BOB)];
  const bobId = await store.read("findAccountId", BOB);
  await store.write("changeRights", { mailboxId: hers, grantee: BOB, mode: "add", rights: "lr" });
  await store.write("changeRights", { mailboxId: his, grantee: ALICE, mode: "add", rights: "lri" });
  await store.write("copyMessages", { mailboxId: hers, ranges: [ALL_UIDS], targetId: his });
  for (const name of [`Shared/${ALICE}/INBOX`, OTHER]) {
    await store.write("setSubscribed", { accountId: bobId, name, subscribed: true });
  }
  const subscribed = async () =>
    (await store.read("listSubscriptions", bobId)).filter((name) => name.startsWith("Shared/"));
  return { ...opened, hers, his, subscribed };
}

test("grants and subscriptions follow a rename, and the old address has none", async () => {
  await using opened = await openShared();
  const { store, his, subscribed } = opened;
  await store.write("renameAccount", { from: ALICE, to: "zoe@example.org" });
  await store.write("ensureAccount", ALICE);
  const grants = await store.read("listGrants", his);
  expect(grants).toEqual([{ grantee: "zoe@example.org", rights: "lri" }]);
  expect(await store.read("readRights", { mailboxId: his, account: ALICE })).toBe("");
  expect(await subscribed()).toEqual([OTHER, "Shared/zoe@example.org/INBOX"]);
});

test("an erasure goes in steps that each leave a sound store, and spares what others hold", async () => {
  await using opened = await openShared();
  const { store, hers, his, subscribed } = opened;
  const all = { mailboxId: hers, ranges: [ALL_UIDS], targetId: hers };
  await deliver(store, mail("2", "x"), ALICE);
  for (let doubling = 0; doubling < 9; doubling++) await store.write("copyMessages", all);
  await store.write("removeMessages", { mailboxId: hers, ranges: [[1, 2]] });
  const uids = { uidValidity: 7, uidNext: 9 };
  const source = await store.write("openImport", {
    account: ALICE,
    origin: "o",
    name: "Old",
    uids,
  });
  const body = await smallBody(store, mail("3", "x"));
  const arrivals = [{ body, key: "k", uid: 3, flags: 0, keywords: "", receivedAt: 0 }];
  await store.write("importMessages", { sourceId: source.id, uidValidity: 7, arrivals });
  const copies = await listCopies(store, his);

  const held = async () => (await store.read("readUsageByName", ALICE)).messages;
  for (let before = await held(); await store.write("eraseAccount", ALICE); before = await held()) {
    expect(before - (await held())).toBeLessThanOrEqual(500);
    expect(await store.read("listGrants", hers)).toEqual([]);
    expect(await store.read("findBrokenRules", undefined)).toEqual([]);
  }
  expect((await store.read("listUsage", 0)).map(({ name }) => name)).toEqual([BOB]);
  expect((await store.read("measureBodies", undefined)).count).toBe(1);
  expect(await listCopies(store, his)).toEqual(copies);
  expect(await store.read("listGrants", his)).toEqual([]);
  expect(await subscribed()).toEqual([OTHER]);
}, 30_000);
