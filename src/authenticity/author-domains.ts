// The domains that a reader could take for the author's (RFC 9989 §5.3.1, §11.5). Where one is ours,
// the message has to show that it comes from there, whatever the domain's DMARC record says.
import type { Config } from "../config/schema.ts";
import { type Address, normalizeDomain } from "../message/address.ts";
import { parseMailboxes, toAddress } from "../message/address-list.ts";
import { readAuthorField } from "../message/author-field.ts";
import { decodeHeaderText } from "../message/decoding.ts";
import { fieldValues, type HeaderField } from "../message/header.ts";
import { isSpecial, tokenize, withoutComments } from "../message/tokens.ts";
import { leadingDomain, readLoosely } from "./forged-results.ts";
import type { DmarcResult, Evidence, SpfResult } from "./results.ts";

const MAX_FROM_SIZE = 8 * 1024;
const MAX_AUTHOR_DOMAINS = 8;

function domainsAfterAtSigns(text: string): string[] {
  const [, ...rests] = text.split("@");
  return rests.flatMap((rest) => leadingDomain(rest) ?? []);
}

/** Mail programs disagree on a malformed field, so whatever looks like an address in it counts. */
function looseDomains(value: string): string[] {
  const words = withoutComments(tokenize(value, "<>@,;:")).map(({ text }) => text);
  const closedUp = words.join(" ").replace(/ ?\. ?/g, ".");
  return [value, readLoosely(value), readLoosely(closedUp)].flatMap(domainsAfterAtSigns);
}

function domainsIn(value: string): string[] {
  const addresses = parseMailboxes(value).map(toAddress);
  const domains = addresses.flatMap((address) => normalizeDomain(address?.domain ?? "") ?? []);

  // An unclosed quote or comment swallows the added comma.
  const tokens = [...tokenize(`${value} ,`, "<>@,;:")];
  const isWellFormed =
    isSpecial(tokens.at(-1), ",") &&
    domains.length > 0 &&
    domains.length === addresses.length &&
    domains.length === tokens.filter((token) => isSpecial(token, "@")).length;
  return isWellFormed ? domains : [...domains, ...looseDomains(value)];
}

/** Undefined if there is more than can be checked. */
export function findAuthorDomains(fields: readonly HeaderField[]): string[] | undefined {
  const size = fields.reduce((sum, { name, raw }) => sum + (name === "from" ? raw.length : 0), 0);
  if (size > MAX_FROM_SIZE) return undefined;
  const domains = new Set(fieldValues(fields, "from").flatMap(domainsIn));
  return domains.size > MAX_AUTHOR_DOMAINS ? undefined : [...domains];
}

/** "unknown" if a DNS failure leaves it open. */
type ClaimResult = "genuine" | "forged" | "unknown";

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
    const mentioned = plain.exposed
      .filter((text) => !plain.remarked.includes(text))
      .flatMap(domainsAfterAtSigns);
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
  /** What SPF would say of the client with this sender. */
  checkSpf(sender: Address): Promise<SpfResult>;
}

async function judgeClaim(config: Config, claim: string, checks: Checks): Promise<ClaimResult> {
  const { spf, dkim, dmarc, listPost } = checks;
  if (dmarc.some(({ domain, result }) => domain === claim && result === "pass")) return "genuine";
  const results = [spf, ...dkim, listPost].flatMap((check) =>
    check?.domain && isAligned(config, claim, check.domain) ? check.result : [],
  );
  if (results.includes("pass")) return "genuine";
  // A server that our SPF record names may take its bounces at a domain of its own.
  const postmaster = { local: "postmaster", domain: claim };
  if (spf.domain !== claim) results.push((await checks.checkSpf(postmaster)).result);
  if (results.includes("pass")) return "genuine";
  return results.includes("temperror") ? "unknown" : "forged";
}

export async function judgeOwnClaims(
  config: Config,
  claims: readonly string[],
  checks: Checks,
): Promise<ClaimResult> {
  if (claims.length > MAX_CLAIMS) return "forged";
  const results = await Promise.all(claims.map((claim) => judgeClaim(config, claim, checks)));
  if (results.includes("forged")) return "forged";
  return results.includes("unknown") ? "unknown" : "genuine";
}
