// A stranger's mail whose From names one of our domains. We know those without the DNS, so it has
// to show that it comes from them, whatever their DMARC records say.
import type { Config } from "../config/schema.ts";
import { readAuthorField } from "../message/author-field.ts";
import { decodeHeaderText } from "../message/decoding.ts";
import { fieldValues, type HeaderField } from "../message/header.ts";
import { tokenize, withoutComments } from "../message/tokens.ts";
import { domainsAfterAtSigns, looseDomains } from "./author-domains.ts";
import type { Evidence } from "./dmarc.ts";
import { readLoosely } from "./loose-reading.ts";
import type { DmarcResult, SpfResult } from "./results.ts";

/** "unknown" if a DNS failure leaves it open. */
export type Standing = "genuine" | "forged" | "unknown";

/** More of our domains than this in one From is no honest mail. */
const MAX_CLAIMS = 8;

export function isWithin(domain: string, parent: string): boolean {
  return domain === parent || domain.endsWith(`.${parent}`);
}

function ownParents({ domains, hostname }: Config, domain: string): string[] {
  return [...domains, hostname].filter((own) => isWithin(domain, own));
}

function possibleDomains(value: string, config: Config): string[] {
  const plain = readAuthorField(value);
  if (plain) {
    const mentioned = plain.exposed.flatMap(domainsAfterAtSigns);
    return [...plain.authors.map(({ domain }) => domain), ...mentioned];
  }
  // Python's parser drops the blanks and comments inside a domain.
  const words = withoutComments(tokenize(value, "<>@,;:"));
  const joined = words.map(({ text }) => text).join("");
  // It also decodes an encoded word there, in charsets that we cannot read.
  if (/@[\w.-]*=\?/.test(joined)) return config.domains.slice(0, 1);
  const squeezed = [joined, value].map((text) => readLoosely(text).replace(/\s/g, ""));
  // Where a loose reading drops a backslash or a control character, others end the domain.
  // Some also end it with an encoded word.
  const spaced = value.replace(/=\?[^?]*\?.\?[^?]*\?=/g, "$& ");
  const readings = [...squeezed, ...[value, spaced].map(decodeHeaderText)];
  return [...looseDomains(value), ...readings.flatMap(domainsAfterAtSigns)];
}

/** Those of our domains and their subdomains that some mail program would take for the author's. */
export function findOwnClaims(fields: readonly HeaderField[], config: Config): string[] {
  const domains = fieldValues(fields, "from").flatMap((value) => possibleDomains(value, config));
  return [...new Set(domains)].filter((domain) => ownParents(config, domain).length > 0);
}

/** Relaxed alignment (RFC 9989 §3.2.10), with our own list of domains in place of the tree walk. */
function isAligned(config: Config, claim: string, domain: string): boolean {
  return isWithin(claim, domain) || ownParents(config, claim).some((own) => isWithin(domain, own));
}

interface Checks extends Evidence {
  readonly dmarc: readonly DmarcResult[];
  /** The signing domain and result, if a list has changed a post that we signed. */
  readonly listPost?: { readonly domain: string; readonly result: string };
  /** What a domain's SPF record says of the client. */
  checkSpf(domain: string): Promise<SpfResult>;
}

async function judgeClaim(config: Config, claim: string, checks: Checks): Promise<Standing> {
  const { spf, dkim, dmarc, listPost } = checks;
  if (dmarc.some(({ domain, result }) => domain === claim && result === "pass")) return "genuine";
  const results = [spf, ...dkim, listPost].flatMap((check) =>
    check?.domain && isAligned(config, claim, check.domain) ? check.result : [],
  );
  if (results.includes("pass")) return "genuine";
  // A server that our SPF record names may take its bounces at a domain of its own.
  if (spf.domain !== claim) results.push((await checks.checkSpf(claim)).result);
  if (results.includes("pass")) return "genuine";
  return results.includes("temperror") ? "unknown" : "forged";
}

export async function judgeOwnClaims(
  config: Config,
  claims: readonly string[],
  checks: Checks,
): Promise<Standing> {
  if (claims.length > MAX_CLAIMS) return "forged";
  const standings = await Promise.all(claims.map((claim) => judgeClaim(config, claim, checks)));
  if (standings.includes("forged")) return "forged";
  return standings.includes("unknown") ? "unknown" : "genuine";
}
