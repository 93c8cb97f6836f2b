// The domains that a reader could take for the author's (RFC 9989 §5.3.1, §11.5).
import { normalizeDomain } from "../message/address.ts";
import { parseMailboxes, toAddress } from "../message/address-list.ts";
import { fieldValues, type HeaderField } from "../message/header.ts";
import { isSpecial, tokenize, withoutComments } from "../message/tokens.ts";
import { leadingDomain, readLoosely } from "./loose-reading.ts";

const MAX_FROM_SIZE = 8 * 1024;
const MAX_AUTHOR_DOMAINS = 8;

export function domainsAfterAtSigns(text: string): string[] {
  const [, ...rests] = text.split("@");
  return rests.flatMap((rest) => leadingDomain(rest) ?? []);
}

/** Mail programs disagree on a malformed field, so whatever looks like an address in it counts. */
export function looseDomains(value: string): string[] {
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
