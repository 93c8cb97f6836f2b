// RFC 3501 §6.3.11, with APPENDUID (RFC 4315 §3) and MULTIAPPEND (RFC 3502).
import { type BodyWriter, commitBodies } from "../../store/bodies/files.ts";
import type { Upload } from "../../store/mail/filing.ts";
import { NO_FLAGS } from "../../store/mail/flags.ts";
import { readBody } from "../append/upload.ts";
import { MAX_APPEND_BYTES, MAX_APPEND_MESSAGES } from "../limits.ts";
import { readMailboxName, resolveMailbox } from "../mailboxes.ts";
import { readStanding, requireRoom } from "../quota.ts";
import { CommandError, no, ok, type Reply } from "../reply.ts";
import { permittedFlags } from "../rights.ts";
import type { ImapState, UserRequest } from "../state.ts";
import { readDateTime } from "../syntax/dates.ts";
import { readFlags } from "../syntax/flags.ts";
import { formatRanges, toRanges } from "../syntax/sequence-set.ts";

/** `earlier` are the bytes of the command's other messages, which wait for the same commit. */
function checkSize({ dependencies }: ImapState, size: number, earlier: number): void {
  const limit = dependencies.config().smtp.max_message_size;
  if (size > limit) throw new CommandError(no(`[TOOBIG] A message may have ${limit} bytes`));
  if (earlier > 0 && earlier + size > MAX_APPEND_BYTES) {
    throw new CommandError(no(`[LIMIT] Several messages may have ${MAX_APPEND_BYTES} bytes`));
  }
}

async function checkFreeSpace({ dependencies, store }: ImapState, size: number): Promise<void> {
  if ((await store.freeSpace()) < dependencies.config().store.min_free_space + size) {
    throw new CommandError(no("[UNAVAILABLE] The server's disk is nearly full"));
  }
}

export async function append(request: UserRequest): Promise<Reply> {
  const { state, reader, user } = request;
  const name = await readMailboxName(request);
  let mailbox = await resolveMailbox(request, name, "i");
  const standing = await readStanding(state, mailbox.accountId);

  await using unfinished = new AsyncDisposableStack();
  const writers: BodyWriter[] = [];
  const received: Upload[] = [];
  let earlier = 0;
  const checkRoom = (size: number): Promise<void> => {
    checkSize(state, size, earlier);
    requireRoom(standing, size);
    return checkFreeSpace(state, earlier + size);
  };
  do {
    if (received.length === MAX_APPEND_MESSAGES) {
      return no(`[LIMIT] One APPEND may have ${MAX_APPEND_MESSAGES} messages`);
    }
    const flags = reader.nextIs("(") ? await readFlags(reader) : NO_FLAGS;
    const receivedAt = reader.nextIs('"') ? await readDateTime(reader) : undefined;
    reader.space();
    const { body, writer } = await readBody(request, unfinished, checkRoom);
    writers.push(writer);
    received.push({ ...flags, receivedAt, body });
    earlier += body.size + body.structure.length;
  } while (reader.goesOn());
  reader.end();

  // An upload can take as long as the client likes, and rights can be taken away meanwhile.
  if (mailbox.accountId !== user.accountId) mailbox = await resolveMailbox(request, name, "i");
  const { id: mailboxId, rights, uidValidity } = mailbox;
  const uploads = received.map((upload) => ({ ...upload, ...permittedFlags(rights, upload) }));
  const uids = await commitBodies(writers, () =>
    state.store.write("appendMessages", { mailboxId, uploads, quota: standing?.quota }),
  );
  // RFC 4315 §3
  if (!rights.includes("r")) return ok("Stored");
  return ok(`[APPENDUID ${uidValidity} ${formatRanges(toRanges(uids))}] Stored`);
}
