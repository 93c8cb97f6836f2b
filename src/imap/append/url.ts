// The URLs of CATENATE (RFC 4469 §3): messages on this server, in the form of RFC 5092 §6.
import type { UidRange } from "../../store/mail/message-reads.ts";
import { type Content, EVERY_BYTE, findPart, openSection, readSection } from "../fetch/section.ts";
import { findUsableMailbox } from "../mailboxes.ts";
import { CommandError, no } from "../reply.ts";
import { Message } from "../selected/message.ts";
import type { UserRequest } from "../state.ts";
import { CommandReader } from "../syntax/command-reader.ts";
import { normalizeInbox } from "../syntax/mailbox-name.ts";

const MAX_URL_LENGTH = 8192;

const MAILBOX = String.raw`/(?<mailbox>[^;]+?)(?:;UIDVALIDITY=(?<uidValidity>\d{1,10}))?/`;
const SECTION = "/;SECTION=(?<section>[^;/]+)";
const PARTIAL = String.raw`/;PARTIAL=(?<offset>\d{1,10})(?:\.(?<length>\d{1,10}))?`;
/** Without a mailbox it is relative to the selected one. */
const MESSAGE_URL = new RegExp(
  String.raw`^(?:${MAILBOX})?;UID=(?<uid>\d{1,10})(?:${SECTION})?(?:${PARTIAL})?$`,
  "i",
);

type UrlParts = Partial<Record<string, string>>;

async function findMailboxId(request: UserRequest, parts: UrlParts): Promise<number | undefined> {
  const { state, user } = request;
  if (parts.mailbox === undefined) {
    if (!state.view?.isShared) return state.view?.mailboxId;
    const { mailboxId } = state.view;
    const rights = await state.store.read("readRights", { mailboxId, account: user.account.name });
    return rights.includes("r") ? mailboxId : undefined;
  }
  const name = normalizeInbox(decodeURIComponent(parts.mailbox));
  const mailbox = await findUsableMailbox(request, name);
  if (!mailbox?.rights.includes("r")) return undefined;
  const isCurrent = Number(parts.uidValidity ?? mailbox.uidValidity) === mailbox.uidValidity;
  return isCurrent ? mailbox.id : undefined;
}

async function open(request: UserRequest, parts: UrlParts): Promise<Content | undefined> {
  const { store, channel, limits } = request.state;
  // It ends in "]" and so announces no literal: this reader never touches the connection.
  const text = `[${decodeURIComponent(parts.section ?? "")}]`;
  const reader = new CommandReader(text, channel, limits, () => {});
  const section = await readSection(reader);
  reader.end();

  const mailboxId = await findMailboxId(request, parts);
  if (mailboxId === undefined) return undefined;
  const ranges: UidRange[] = [[Number(parts.uid), Number(parts.uid)]];
  const expungedAfter = Number.MAX_SAFE_INTEGER;
  const query = { mailboxId, ranges, detail: "content", expungedAfter } as const;
  const [row] = (await store.read("readMessages", query)).rows;
  const message = row && new Message(0, row, store.bodies);
  if (!message || !findPart(message.structure, section.path)) return undefined;
  return openSection(message, section, {
    offset: Number(parts.offset ?? 0),
    length: Number(parts.length ?? EVERY_BYTE.length),
  });
}

/** Whatever is wrong, the answer is the same, so that it tells nothing of others' mailboxes. */
export async function openUrl(request: UserRequest, url: string): Promise<Content> {
  const parts = url.length <= MAX_URL_LENGTH ? MESSAGE_URL.exec(url)?.groups : undefined;
  try {
    const content = parts && (await open(request, parts));
    if (content) return content;
  } catch (error) {
    if (!(error instanceof URIError || error instanceof CommandError)) throw error;
  }
  const shown = url.slice(0, MAX_URL_LENGTH).replace(/[^!-~]|\]/g, "?") || "?";
  throw new CommandError(no(`[BADURL ${shown}] No such message or part`));
}
