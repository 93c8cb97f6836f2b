// RFC 3501 §6.3.11, with APPENDUID (RFC 4315 §3).

import { LineEndRepair } from "../../message/line-ends.ts";
import { type BodyWriter, commitBodies } from "../../store/bodies/writer.ts";
import type { Upload } from "../../store/mail/filing.ts";
import { NO_FLAGS } from "../../store/mail/flags.ts";
import { readMailboxName, resolveMailbox } from "../mailboxes.ts";
import { readStanding, requireRoom, type Standing } from "../quota.ts";
import { CommandError, no, ok, type Reply } from "../reply.ts";
import type { ImapState, UserRequest } from "../state.ts";
import { readDateTime } from "../syntax/dates.ts";
import { readFlags } from "../syntax/flags.ts";

function checkSize({ dependencies }: ImapState, size: number): void {
  const limit = dependencies.config().smtp.max_message_size;
  if (size > limit) throw new CommandError(no(`[TOOBIG] A message may have ${limit} bytes`));
}

async function checkFreeSpace({ dependencies, store }: ImapState, size: number): Promise<void> {
  if ((await store.freeSpace()) < dependencies.config().store.min_free_space + size) {
    throw new CommandError(no("[UNAVAILABLE] The server's disk is nearly full"));
  }
}

/** Refuses what it can before the client sends the message. */
async function readUpload(
  { state, reader }: UserRequest,
  writer: BodyWriter,
  standing: Standing | undefined,
): Promise<Upload> {
  const flags = reader.nextIs("(") ? await readFlags(reader) : NO_FLAGS;
  const receivedAt = reader.nextIs('"') ? await readDateTime(reader) : undefined;
  const literal = reader.space().literal();
  // RFC 3502 §6.3.11 makes this the way to cancel.
  if (literal.size === 0) throw new CommandError(no("[CANNOT] The message is empty"));
  checkSize(state, literal.size);
  requireRoom(standing, literal.size);
  await checkFreeSpace(state, literal.size);

  const lineEnds = new LineEndRepair();
  for await (const chunk of reader.stream(literal)) {
    await writer.write(lineEnds.repair(chunk));
    await state.output.pace();
  }
  return { ...flags, receivedAt, body: await writer.finish() };
}

export async function append(request: UserRequest): Promise<Reply> {
  const { state, reader } = request;
  const mailbox = await resolveMailbox(request, await readMailboxName(request), "i");
  const standing = await readStanding(state, mailbox.accountId);
  await using writer = state.store.bodies.createWriter();
  const uploads = [await readUpload(request, writer, standing)];
  reader.end();

  const [uid] = await commitBodies([writer], () =>
    state.store.write("appendMessages", { mailboxId: mailbox.id, uploads, quota: standing?.quota }),
  );
  return ok(`[APPENDUID ${mailbox.uidValidity} ${uid}] Stored`);
}
