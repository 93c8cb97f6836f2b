// SELECT and EXAMINE (RFC 3501 §6.3.1, §6.3.2), and UNSELECT (RFC 3691).
import type { Mailbox } from "../../store/mail/mailbox-reads.ts";
import { readMailboxName, resolveMailbox } from "../mailboxes.ts";
import { ok, type Reply } from "../reply.ts";
import { sendMailboxFlags } from "../selected/flag-responses.ts";
import { takeNewMessages } from "../selected/updates.ts";
import { MailboxView } from "../selected/view.ts";
import type { ImapState, SelectedRequest, UserRequest } from "../state.ts";

async function describe(state: ImapState, view: MailboxView, mailbox: Mailbox): Promise<void> {
  const { output, store } = state;
  const firstUnseenUid = await store.read("findFirstUnseenUid", mailbox.id);
  await takeNewMessages(state, view, mailbox);
  const firstUnseen = view.numbering.numberOf(firstUnseenUid ?? 0);

  sendMailboxFlags(output, view, mailbox.keywords);
  output.untagged(`${view.numbering.count} EXISTS`);
  output.untagged(`${view.recentCount} RECENT`);
  if (firstUnseen > 0) output.untagged(`OK [UNSEEN ${firstUnseen}] First unseen message`);
  output.untagged(`OK [UIDVALIDITY ${mailbox.uidValidity}] UIDs are valid`);
  output.untagged(`OK [UIDNEXT ${mailbox.uidNext}] Next UID`);
}

export function closeSelected(state: ImapState): void {
  // RFC 7162 §3.2.11
  if (state.view) state.output.untagged("OK [CLOSED] The mailbox is closed");
  state.unselect();
}

export async function select(request: UserRequest, readOnly: boolean): Promise<Reply> {
  const { state, reader } = request;
  // A SELECT that fails leaves no mailbox selected.
  closeSelected(state);
  const name = await readMailboxName(request);
  reader.end();

  const mailbox = await resolveMailbox(request, name);
  state.view = new MailboxView(mailbox, readOnly, state.store.events);
  try {
    await describe(state, state.view, mailbox);
  } catch (error) {
    state.unselect();
    throw error;
  }
  return ok(readOnly ? "[READ-ONLY] Done" : "[READ-WRITE] Done");
}

export function unselect({ state, reader }: SelectedRequest): Reply {
  reader.end();
  state.unselect();
  return ok();
}
