// Puts a Sieve plan in the terms of the queue.
import { isAscii } from "../message/address.ts";
import { joinFields, makeField } from "../message/header.ts";
import { type Verdict, verdict } from "../message/verdict.ts";
import type { Mail } from "../sieve/mail/mail.ts";
import type { Plan } from "../sieve/plan.ts";
import type { Filing } from "../store/mail/filing.ts";
import type { QueuedMessage } from "../store/queue/entries.ts";
import type { Content, Note, PlannedFiling, PlannedMail } from "./effects.ts";
import type { DeliveryResult } from "./transport.ts";

/** RFC 5321 §4.5.3.1.5 allows 512 for the whole reply. */
const MAX_REASON_LENGTH = 450;
const MAX_ERROR_LENGTH = 500;

/** Copies with the same header get the same Content, and so share one body. */
function contentFinder(mail: Mail): (header: string) => Content {
  const known = new Map<string, Content>();
  return (header) => {
    const content = known.get(header) ?? (() => mail.withHeader(header));
    known.set(header, content);
    return content;
  };
}

export function filingsOf(plan: Plan, account: string, mail: Mail): PlannedFiling[] {
  const contentFor = contentFinder(mail);
  // The kept message is where its reader will look for the reason.
  const errors = plan.errors.map((text) =>
    makeField("X-Sieve-Error", text.slice(0, MAX_ERROR_LENGTH)),
  );
  return plan.copies.map(({ folder, create, specialUse, flags, header }) => ({
    account,
    trace: (header === undefined ? mail.source.trace : "") + joinFields(errors),
    folder: { name: folder, create, specialUse },
    flags,
    content: header === undefined ? undefined : contentFor(header),
  }));
}

interface Circumstances {
  /** With the user's own junk rating. */
  readonly message: QueuedMessage;
  readonly mail: Mail;
  /** Where the message would go without Sieve. */
  readonly filing: Filing;
}

function redirectsOf(plan: Plan, { message, mail, filing }: Circumstances): PlannedMail[] {
  const contentFor = contentFinder(mail);
  const { sender, eightBit, eightBitHeader, junk, junkScore } = message;
  return plan.redirects.map(({ address, trace, header, permit }) => ({
    kind: "redirect",
    account: filing.account,
    permit,
    sender,
    recipients: [address],
    content: header === undefined ? undefined : contentFor(header),
    forwarder: filing.account,
    otherwise: plan.copies.length === 0 ? filing : undefined,
    details: {
      eightBit,
      eightBitHeader,
      junk,
      junkScore,
      tls: message.tls,
      isPostmasterNotice: message.isPostmasterNotice,
      smtpUtf8: message.smtpUtf8 || !isAscii(address),
      trace: trace + message.trace,
      internal: false,
    },
  }));
}

function rejectionOf({ reason, rule }: NonNullable<Plan["rejection"]>): Verdict {
  // An SMTP reply is one line of ASCII (RFC 5429 §2.1.1).
  const plain = reason.normalize("NFKD").replace(/\p{M}/gu, "").replace(/\s+/g, " ").trim();
  const text = plain.replace(/[^ -~]/gu, "?").slice(0, MAX_REASON_LENGTH);
  return verdict(550, "5.7.1", text || "The recipient refuses this message", rule);
}

function notesOf(plan: Plan, user: string): Note[] {
  const note = (level: Note["level"], message: string, fields: object): Note => ({
    level,
    message,
    fields: { to: user, ...fields },
  });
  return [
    ...plan.debugLines.map((text) => note("info", "sieve debug", { text })),
    ...plan.errors.map((error) => note("warn", "sieve error", { error })),
    ...plan.steps.map(({ text, rule }) => note("info", "sieve", { action: text, rule })),
  ];
}

function toMail(letter: Plan["letters"][number], account: string): PlannedMail {
  const { kind, permit, sender, recipients, header, body, once } = letter;
  return {
    kind,
    account,
    permit,
    sender,
    recipients,
    content: () => [Buffer.from(header, "latin1"), Buffer.from(`\r\n${body}`, "latin1")],
    details: {},
    once: once && { account, ...once },
  };
}

export function sieveResult(plan: Plan, circumstances: Circumstances): DeliveryResult {
  const { account } = circumstances.filing;
  const letters = plan.letters.map((letter) => toMail(letter, account));
  const effects = {
    filings: filingsOf(plan, account, circumstances.mail),
    mails: [...redirectsOf(plan, circumstances), ...letters],
    notes: notesOf(plan, account),
  };
  if (plan.rejection) {
    return { ...effects, rejectedBy: account, verdict: rejectionOf(plan.rejection) };
  }
  // A sender who asks for a receipt learns nothing of what the script did.
  const delivered = verdict(250, "2.0.0", "Delivered to mailbox", "sieve");
  const memories = Array.from(plan.memories, ([key, until]) => ({ account, key, until }));
  return { ...effects, memories, verdict: delivered };
}
