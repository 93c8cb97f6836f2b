// Makes DKIM-Signature fields (RFC 6376 §5), and ARC sets (RFC 8617 §5.1), which tell the next server
// what our checks found before we forwarded the mail. mailauth canonicalizes and formats them. Its
// `dkimSign` is not used, because it cannot oversign and does its RSA on the event loop.
import { createHash, sign } from "node:crypto";
import { promisify } from "node:util";
import { relaxedHeaders } from "mailauth/lib/dkim/header/relaxed.js";
import { fieldValue, type HeaderField, splitMessage } from "../message/header.ts";
import { BodyHash } from "./body-hash.ts";
import type { DkimKey } from "./dkim-keys.ts";
import { tagValue } from "./results.ts";

/** Named once more than they occur, so that adding another breaks the signature (RFC 6376 §8.15). */
const OVERSIGNED = [
  "from",
  "sender",
  "reply-to",
  "to",
  "cc",
  "subject",
  "date",
  "message-id",
  "content-type",
];

/** RFC 6376 §5.4.1, and RFC 8058 §4 for one-click unsubscribing. */
const SIGNED = [
  ...OVERSIGNED,
  "mime-version",
  "content-transfer-encoding",
  "content-disposition",
  "in-reply-to",
  "references",
  "resent-date",
  "resent-from",
  "resent-to",
  "resent-cc",
  "list-id",
  "list-help",
  "list-owner",
  "list-post",
  "list-archive",
  "list-subscribe",
  "list-unsubscribe",
  "list-unsubscribe-post",
];

/** Of one name. RFC 5322 §3.6 allows one of most. */
const MAX_SIGNED_ALIKE = 50;

export async function hashBody(body: AsyncIterable<Buffer>): Promise<string> {
  const hash = new BodyHash(true, "sha256");
  for await (const chunk of body) hash.update(chunk);
  return hash.digest();
}

/** A field as mailauth takes it. */
type Line = { line: Buffer };

function toLine(raw: string): Line {
  return { line: Buffer.from(raw, "latin1") };
}

function chooseFields(fields: readonly HeaderField[]): { keys: string; headers: Line[] } {
  const counts = new Map<string, number>();
  // RFC 6376 §5.4.2: fields of one name are taken from the bottom up.
  const signed = fields.toReversed().filter(({ name }) => {
    if (!SIGNED.includes(name)) return false;
    const count = (counts.get(name) ?? 0) + 1;
    counts.set(name, count);
    return count <= MAX_SIGNED_ALIKE;
  });
  const names = signed.map(({ name }) => name);
  // Where some are left out, one name more would stand for the next of them.
  const oversigned = OVERSIGNED.filter(
    (name) => (counts.get(name) ?? Number.POSITIVE_INFINITY) <= MAX_SIGNED_ALIKE,
  );
  return {
    keys: [...names, ...oversigned].join(": "),
    headers: signed.map(({ raw }) => toLine(raw)),
  };
}

function signBytes({ algorithm, privateKey }: DkimKey, bytes: Buffer): Promise<Buffer> {
  if (algorithm === "rsa") return promisify(sign)("sha256", bytes, privateKey);
  // RFC 8463 §3: Ed25519 signs the hash.
  return promisify(sign)(null, createHash("sha256").update(bytes).digest(), privateKey);
}

/** One field, with its final CRLF. */
export async function signatureField(
  key: DkimKey,
  fields: readonly HeaderField[],
  bodyHash: string,
  now: number,
): Promise<string> {
  const signed = chooseFields(fields);
  const tags = {
    signingDomain: key.domain,
    selector: key.selector,
    algorithm: `${key.algorithm}-sha256`,
    canonicalization: "relaxed/relaxed",
    bodyHash,
    timestamp: Math.floor(now / 1000),
  };
  const { canonicalizedHeader } = relaxedHeaders("DKIM", signed, tags);
  const signature = (await signBytes(key, canonicalizedHeader)).toString("base64");
  return `${relaxedHeaders("DKIM", signed, { ...tags, signature }).signatureHeaderLine}\r\n`;
}

/** In the order in which a seal covers them (RFC 8617 §5.1.1). */
const SET = ["arc-authentication-results", "arc-message-signature", "arc-seal"];
/** RFC 8617 §4.2.1 */
const MAX_INSTANCE = 50;

interface ChainPosition {
  readonly instance: number;
  readonly status: "none" | "pass" | "fail";
  /** The earlier sets that the new seal covers. */
  readonly chain: readonly string[];
}

function tagOf(field: HeaderField, name: string): string | undefined {
  return tagValue(fieldValue(field), name)?.toLowerCase();
}

function instanceOf(field: HeaderField): number {
  return Number.parseInt(tagOf(field, "i") ?? "", 10) || 0;
}

/** Undefined where no set may be added, or none that would be true. */
function findChainPosition(
  fields: readonly HeaderField[],
  found: string | undefined,
): ChainPosition | undefined {
  const earlier = fields.filter(({ name }) => SET.includes(name));
  if (earlier.length === 0) return { instance: 1, status: "none", chain: [] };
  const last = earlier.reduce((highest, field) => Math.max(highest, instanceOf(field)), 0);
  const hasEnded = earlier.some((one) => one.name === "arc-seal" && tagOf(one, "cv") === "fail");
  if (hasEnded || last < 1 || last >= MAX_INSTANCE) return undefined;
  // RFC 8617 §5.1.2: the seal on a broken chain covers only its own set.
  if (found === "fail") return { instance: last + 1, status: "fail", chain: [] };
  if (found !== "pass" || earlier.length !== last * SET.length) return undefined;

  const rank = (field: HeaderField): number =>
    instanceOf(field) * SET.length + SET.indexOf(field.name);
  const chain = earlier.sort((one, other) => rank(one) - rank(other)).map(({ raw }) => raw);
  return { instance: last + 1, status: "pass", chain };
}

/** Completes a field whose tags are all but `b=`. */
async function completeArcField(key: DkimKey, start: string, headers: Line[]): Promise<string> {
  const signatureHeaderLine = `${start};\r\n\tb=`;
  const covered = relaxedHeaders("ARC", { headers }, { signatureHeaderLine });
  const signature = (await signBytes(key, covered.canonicalizedHeader)).toString("base64");
  return `${signatureHeaderLine}${signature.replace(/.{72}(?=.)/g, "$&\r\n\t")}\r\n`;
}

/** The fields to put in front of `content`. `results` is our own Authentication-Results field. */
export async function sealMessage(
  key: DkimKey,
  results: HeaderField,
  content: AsyncGenerator<Buffer>,
  now: number,
): Promise<string> {
  try {
    const { fields, body } = await splitMessage(content);
    const position = findChainPosition(fields, /;\s*arc=(\w+)/.exec(results.raw)?.[1]);
    if (!position) return "";
    const { instance, status, chain } = position;
    const time = Math.floor(now / 1000);
    const tags = `i=${instance}; a=rsa-sha256; t=${time};\r\n\td=${key.domain}; s=${key.selector}`;

    const findings = `ARC-${results.raw.replace(":", `: i=${instance};`)}`;
    const { keys, headers } = chooseFields(fields);
    const names = (keys || "from").replace(/((?:[^ ]+ ){5}[^ ]+) /g, "$1\r\n\t");
    const covers = `c=relaxed/relaxed;\r\n\th=${names};\r\n\tbh=${await hashBody(body)}`;
    const start = `ARC-Message-Signature: ${tags}; ${covers}`;
    const signature = await completeArcField(key, start, headers);
    const sealed = [...chain, findings, signature].map(toLine);
    const seal = await completeArcField(key, `ARC-Seal: ${tags}; cv=${status}`, sealed);
    return seal + signature + findings;
  } finally {
    await content.return(undefined);
  }
}
