import { expect, test } from "bun:test";
import { ALL_UIDS } from "../../src/store/mail/message-reads.ts";
import { seededRandom } from "../support/random.ts";
import { deliver, mail, mailboxIdOf, openStore, smallBody } from "./support.ts";

const ALICE = "alice@example.org";

test("the changes since any modseq are the messages that have a higher one", async () => {
  await using opened = await openStore();
  const { store } = opened;
  const { below, pick } = seededRandom(1);
  const uids = { uidValidity: 7, uidNext: 5 };
  const source = await store.write("openImport", {
    account: ALICE,
    origin: "o",
    name: "INBOX",
    uids,
  });
  for (const uid of [3, 1, 4, 2]) {
    const body = await smallBody(store, mail(`${uid}`, "x"));
    const arrivals = [{ body, uid, key: `${uid}`, flags: 0, keywords: "", receivedAt: 0 }];
    await store.write("importMessages", { sourceId: source.id, uidValidity: 7, arrivals });
  }
  await deliver(store, mail("5", "x"), ALICE);
  await store.write("revealImport", source.id);
  const mailboxId = await mailboxIdOf(store, ALICE);

  for (let step = 0; step < 20; step++) {
    const { uidNext, highestModseq } = await store.read("readMailbox", mailboxId);
    const all = { mailboxId, ranges: [ALL_UIDS], detail: "flags", expungedAfter: highestModseq };
    const { rows } = await store.read("readMessages", all);
    for (let since = highestModseq - step - 6; since <= highestModseq; since++) {
      const query = { mailboxId, uidNext: uidNext - below(3), changedAfter: since };
      const known = { expungedAfter: since, knownModseqs: [] };
      const { changed } = await store.read("readChanges", { ...query, ...known });
      const newer = rows.filter(([uid, modseq]) => modseq > since && uid < query.uidNext);
      expect([...changed]).toEqual(newer.map(([uid]) => uid));
    }
    const first = 1 + below(uidNext);
    const some = { mailboxId, ranges: [[first, first + below(2)]] };
    const change = { mode: "add", flags: 0, keywords: `k${step}` };
    await pick([
      () => deliver(store, mail("6", "x"), ALICE),
      () => store.write("copyMessages", { ...some, targetId: mailboxId }),
      () => store.write("storeFlags", { ...some, change }),
      () => store.write("removeMessages", some),
    ])();
  }
});
