// RETR and TOP (RFC 1939 §5, §7).
import type { BodyFiles } from "../../store/bodies/files.ts";
import type { EmailContent } from "../../store/mail/maildrop.ts";
import type { Store } from "../../store/store.ts";
import type { Entry } from "../maildrop.ts";
import { CommandError, error, type Reply } from "../reply.ts";
import type { MaildropRequest } from "../state.ts";

const LF = 0x0a;

async function openEmail(store: Store, { emailId }: Entry): Promise<EmailContent> {
  const email = await store.read("readEmailContent", emailId);
  if (!email) throw new CommandError("The message was deleted by another session");
  // A file that is missing or cut short fails here, while -ERR can still be said.
  if (email.file) await store.bodies.read(email, email.size - 1);
  return email;
}

async function* firstLines(source: AsyncIterable<Buffer>, count: number): AsyncGenerator<Buffer> {
  let missing = count;
  if (missing === 0) return;
  for await (const chunk of source) {
    for (let at = chunk.indexOf(LF); at >= 0; at = chunk.indexOf(LF, at + 1)) {
      if (--missing > 0) continue;
      yield chunk.subarray(0, at + 1);
      return;
    }
    yield chunk;
  }
}

async function* contentOf(
  bodies: BodyFiles,
  email: EmailContent,
  bodyLines?: number,
): AsyncGenerator<Buffer> {
  yield Buffer.from(email.trace, "latin1");
  if (bodyLines === undefined) return yield* bodies.stream(email);
  yield* bodies.stream(email, 0, email.headerSize);
  yield* firstLines(bodies.stream(email, email.headerSize), bodyLines);
}

export async function retrieve({ state, maildrop, words }: MaildropRequest): Promise<Reply> {
  const { store } = state.dependencies;
  const entry = maildrop.find(words[0]);
  const content = contentOf(store.bodies, await openEmail(store, entry));
  entry.retrieved = true;
  return { ok: true, text: `${entry.size} octets`, content };
}

export async function top({ state, maildrop, words }: MaildropRequest): Promise<Reply> {
  const { store } = state.dependencies;
  const [number, lines = ""] = words;
  const entry = maildrop.find(number);
  if (!/^\d+$/.test(lines)) return error("Expected a number of lines");
  const content = contentOf(store.bodies, await openEmail(store, entry), Number(lines));
  return { ok: true, text: "The top of the message follows", content };
}
