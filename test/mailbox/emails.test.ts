import { expect, test } from "bun:test";
import { AccountEmails } from "../../src/mailbox/emails.ts";
import { FLAG } from "../../src/mailbox/message.ts";
import { withUids } from "../../src/mailbox/message-list.ts";
import { mail } from "../store/support.ts";
import { openInbox } from "../support/imap.ts";
import { add, openAccounts, outcome } from "../support/mail-account.ts";

const FIRST = withUids([1]);
const EVERYTHING = {
  criterion: { kind: "and", of: [] },
  order: [{ property: "arrival" }],
} as const;

async function places(emails: AccountEmails, by: "email" | "thread", ...ids: string[]) {
  return (await emails.findCopies(by, ids)).map(
    ({ mailbox, uid }) => `${mailbox.state.name} ${uid}`,
  );
}

test("emails are found across mailboxes, once each, by the ids that IMAP gives", async () => {
  await using people = await openAccounts();
  const { server, alice, team } = people;
  const inbox = await alice.openMailbox("INBOX");
  await add(inbox, mail("b", "Re: Lunch", "a"), { receivedAt: 2000 });
  await add(team, mail("a", "Lunch"), { receivedAt: 1000 });
  await add(team, mail("c", "Bill"), { receivedAt: 3000 });
  await add(team, mail("d", "Lunch", "a"), { flags: FLAG.deleted });
  await inbox.copy(FIRST, team);

  const emails = new AccountEmails(alice);
  const [first, reply, bill, ...others] = await emails.query(EVERYTHING);
  expect(others).toEqual([]);
  using client = await openInbox(server);
  expect(await client.ok("FETCH 1 (EMAILID THREADID)")).toEqual([
    `* 1 FETCH (EMAILID (${reply.emailId}) THREADID (${first.threadId}))`,
  ]);
  expect(await places(emails, "email", reply.emailId, reply.emailId, "E99", "E01", "x")).toEqual([
    "INBOX 1",
    "Team 4",
  ]);
  expect(await places(emails, "thread", first.threadId)).toEqual(["Team 1", "INBOX 1", "Team 4"]);
  expect(await emails.query({ ...EVERYTHING, mailboxIds: [inbox.id] })).toEqual([reply]);
  const criterion = { kind: "contains", property: "subject", text: "l" } as const;
  expect(
    await emails.query({ criterion, order: [{ property: "arrival", reverse: true }] }),
  ).toEqual([bill, reply, first]);
});

test("changes since a state name what was made, changed and removed", async () => {
  await using people = await openAccounts();
  const { alice, team } = people;
  const emails = new AccountEmails(alice);
  for (const id of "ab") await add(team, mail(id, id));
  const [a, b] = await emails.query(EVERYTHING);
  const state = await emails.readState();
  await team.move(FIRST, await alice.openMailbox("Archive"));
  await team.remove(withUids([2]));
  await add(team, mail("c", "c"));
  const made = await alice.createMailbox("New");
  const [, c] = await emails.query(EVERYTHING);

  expect(await emails.changesSince("email", state, 10)).toEqual({
    created: [c.emailId],
    updated: [a.emailId],
    destroyed: [b.emailId],
    state: await emails.readState(),
    hasMore: false,
  });
  expect(await emails.changesSince("thread", state, 10)).toMatchObject({
    created: [c.threadId],
    destroyed: [b.threadId],
  });
  expect((await emails.changesSince("mailbox", state, 10)).created).toEqual([`M${made}`]);
  expect(await emails.changesSince("email", state + 1000, 10)).toBeUndefined();
});

test("someone else reaches only what is in the mailboxes that they may read", async () => {
  await using people = await openAccounts();
  const { alice, bob, team, grant } = people;
  const inbox = await alice.openMailbox("INBOX");
  const guest = new AccountEmails(bob, alice.id);
  await grant("lr");
  await grant("l", inbox);
  const state = await guest.readState();
  await add(team, mail("a", "Lunch"), { receivedAt: 1000 });
  await add(inbox, mail("b", "Re: Lunch", "a"));
  const [shared, hidden] = await new AccountEmails(alice).query(EVERYTHING);

  expect(await guest.query(EVERYTHING)).toEqual([shared]);
  expect(await guest.query({ ...EVERYTHING, mailboxIds: [inbox.id] })).toEqual([]);
  expect(await places(guest, "email", hidden.emailId)).toEqual([]);
  expect(await places(guest, "thread", hidden.threadId)).toEqual(["Team 1"]);
  expect(await places(new AccountEmails(bob), "email", shared.emailId, hidden.emailId)).toEqual([]);
  expect((await guest.changesSince("email", state, 10)).created).toEqual([shared.emailId]);

  await grant("l");
  for (const use of [
    () => guest.readState(),
    () => guest.query(EVERYTHING),
    () => guest.changesSince("email", state, 1),
  ]) {
    expect(await outcome(use())).toBe("nonexistent");
  }
});
