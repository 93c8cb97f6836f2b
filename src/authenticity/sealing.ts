// Adds an ARC set (RFC 8617 §5.1) to mail that we forward. It tells the next server what our checks
// found on arrival, which it can no longer find itself.
import { relaxedHeaders } from "mailauth/lib/dkim/header/relaxed.js";
import { fieldValue, type HeaderField } from "../message/header.ts";
import type { DkimKey } from "./dkim-keys.ts";
import { tagValue } from "./results.ts";
import { splitMessage } from "./signing.ts";
import { chooseFields, hashBody, signBytes } from "./signing-fields.ts";

/** In the order in which a seal covers them (§5.1.1). */
const SET = ["arc-authentication-results", "arc-message-signature", "arc-seal"];
/** §4.2.1 */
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
  // §5.1.2: the seal on a broken chain covers only its own set.
  if (found === "fail") return { instance: last + 1, status: "fail", chain: [] };
  if (found !== "pass" || earlier.length !== last * SET.length) return undefined;

  const rank = (field: HeaderField): number =>
    instanceOf(field) * SET.length + SET.indexOf(field.name);
  const chain = earlier.sort((one, other) => rank(one) - rank(other)).map(({ raw }) => raw);
  return { instance: last + 1, status: "pass", chain };
}

/** Completes a field whose tags are all but `b=`. */
async function sign(key: DkimKey, start: string, headers: { line: Buffer }[]): Promise<string> {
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
    const signature = await sign(key, `ARC-Message-Signature: ${tags}; ${covers}`, headers);
    const sealed = [...chain, findings, signature].map((raw) => ({
      line: Buffer.from(raw, "latin1"),
    }));
    return (await sign(key, `ARC-Seal: ${tags}; cv=${status}`, sealed)) + signature + findings;
  } finally {
    await content.return(undefined);
  }
}
