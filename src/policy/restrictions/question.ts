// What a restriction is asked, and what it can answer.
import type { X509Certificate } from "node:crypto";
import type { AccessSubject, Subject } from "../../config/restrictions.ts";
import type { ClientName } from "../../dns/client-lookups.ts";
import type { Logger } from "../../log/logger.ts";
import { type Address, formatAddress, normalizeDomain } from "../../message/address.ts";
import { type Verdict, verdict } from "../../message/verdict.ts";
import type { Mail, Peer } from "../checker.ts";
import type { PolicyContext } from "../context.ts";

export interface Question {
  readonly context: PolicyContext;
  readonly peer: Peer;
  readonly log: Logger;
  /** As policy services know it. */
  readonly stage:
    | "CONNECT"
    | "EHLO"
    | "HELO"
    | "MAIL"
    | "RCPT"
    | "DATA"
    | "END-OF-MESSAGE"
    | "ETRN";
  readonly mail?: Mail;
  /** From DATA on, only if the message has no other. */
  readonly recipient?: Address;
  readonly etrnDomain?: string;
  /** Of the content, once it has come. */
  readonly size?: number;
  /** The client has sent a command where it had to wait for a reply. */
  readonly spokeEarly: boolean;
  /** Looked up on the first call. */
  clientName(): Promise<ClientName>;
}

/** A question as one restriction gets it. */
export interface Asked extends Question {
  /** What its list is about. */
  readonly subject?: AccessSubject;
  /** `file:line` */
  readonly rule: string;
}

export interface Objection {
  /** The last two let the list go on, and decide only how it ends. */
  readonly effect: "reject" | "defer_if_permit" | "defer_if_reject";
  readonly verdict: Verdict;
}

/** Undefined: the next restriction decides. */
export type Outcome = "permit" | Objection | undefined;

const LABELS: Record<AccessSubject, string> = {
  client: "Client host",
  reverse_client: "Unverified Client host",
  helo: "Helo command",
  sender: "Sender address",
  recipient: "Recipient address",
  etrn: "Etrn command",
  sasl: "SASL login name",
  ccert: "Client certificate",
};

/** Such as `<a@example.net>: Sender address`. */
export function describeSubject(question: Question, subject: AccessSubject): string {
  const { peer, mail, recipient, etrnDomain } = question;
  const names: Partial<Record<AccessSubject, string>> = {
    helo: peer.helo,
    sender: mail?.sender ? formatAddress(mail.sender) : "",
    recipient: recipient ? formatAddress(recipient) : "",
    etrn: etrnDomain,
    sasl: peer.account?.name,
  };
  return `<${names[subject] ?? `[${peer.ip}]`}>: ${LABELS[subject]}`;
}

/** The class of `status` follows that of `code`. */
export function object(
  asked: Asked,
  subject: AccessSubject | undefined,
  [code, status, reason]: readonly [code: number, status: string, reason: string],
  effect: Objection["effect"] = "reject",
): Objection {
  const about = subject ? describeSubject(asked, subject) : `<${asked.stage}>: Message`;
  const fitted = String(code).charAt(0) + status.slice(1);
  return { effect, verdict: verdict(code, fitted, `${about} rejected: ${reason}`, asked.rule) };
}

/** The domain or host name of a subject, if it has one that DNS could be asked about. */
export async function domainOf(question: Question, subject: Subject): Promise<string | undefined> {
  if (subject === "client") return (await question.clientName()).confirmed;
  if (subject === "reverse_client") return (await question.clientName()).reverse;
  const { peer, mail, recipient, etrnDomain } = question;
  const names = {
    helo: peer.helo,
    sender: mail?.sender?.domain,
    recipient: recipient?.domain,
    etrn: etrnDomain,
  };
  const name = normalizeDomain(names[subject] ?? "");
  return name && /[^\d.]/.test(name) ? name : undefined;
}

/** Whether anyone may hand us mail for the recipient. True where there is none. */
export async function isOwnDestination({ context, recipient }: Question): Promise<boolean> {
  return !recipient || (await context.router.classOf(recipient)) !== "other";
}

export function mayRelay({ peer }: Question): boolean {
  return peer.trusted || peer.account !== undefined;
}

/** Only one that an authority of the listener's has signed. */
export function certificateOf({ client }: Peer): X509Certificate | undefined {
  return client?.clientCertificate && client.connection.trustedCertificate();
}

/** Of the certificate and of its public key, by SHA-256, as Postfix writes them. */
export function fingerprintsOf(certificate: X509Certificate): [string, string] {
  const key = certificate.publicKey.export({ type: "spki", format: "der" });
  const hex = new Bun.CryptoHasher("sha256").update(key).digest("hex").toUpperCase();
  return [certificate.fingerprint256, hex.replace(/..(?!$)/g, "$&:")];
}
