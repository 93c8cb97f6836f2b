// Envelope addresses (RFC 5321 §4.1.2, RFC 6531 §3.3). A local part is only ever a name: `%`, `!`
// and a quoted `@` in it route nowhere, which is what keeps odd forms from opening a relay.
import { isIPv4, isIPv6 } from "node:net";
import { domainToASCII } from "node:url";

export interface Address {
  /** Without quotes or escapes, in the letter case given. */
  readonly local: string;
  /** Lower-case ASCII, or an address literal in brackets. */
  readonly domain: string;
}

/** RFC 5321 §4.5.3.1 asks for 254; forwarders and mailing lists make longer ones. */
const MAX_ADDRESS_LENGTH = 512;

// Dots may stand anywhere, because real mailboxes such as `a..b@` exist. They are quoted on output.
const UNQUOTED_LOCAL = /^[\w!#$%&'*+/=?^`{|}~.\-\u00a0-\u{10ffff}]+$/u;
const QUOTED_LOCAL = /^"((?:[^"\\\x00-\x1f\x7f]|\\[ -~])*)"$/;
const MISPLACED_DOT = /^\.|\.\.|\.$/;
const LABEL = "[a-z0-9_](?:[a-z0-9_-]{0,61}[a-z0-9_])?";
const DOMAIN = new RegExp(`^${LABEL}(?:\\.${LABEL})*$`);
const MAX_DOMAIN_LENGTH = 253;

export function isAscii(text: string): boolean {
  return !/[^\x00-\x7f]/.test(text);
}

function isNormalDomain(text: string): boolean {
  return text.length <= MAX_DOMAIN_LENGTH && DOMAIN.test(text);
}

/** The form in which domains are compared and looked up, or undefined if `text` is no domain. */
export function normalizeDomain(text: string): string | undefined {
  if (isNormalDomain(text)) return text;
  // domainToASCII parses a URL's host, so it would also decode `%` and stop at `/`.
  if (/[^\w.\-\u00a0-\u{10ffff}]/u.test(text)) return undefined;
  const ascii = isAscii(text) ? text.toLowerCase() : domainToASCII(text);
  const domain = ascii.replace(/\.$/, "");
  return isNormalDomain(domain) ? domain : undefined;
}

/** The IP address in `[192.0.2.1]` or `[IPv6:2001:db8::1]` (RFC 5321 §4.1.3). */
export function parseAddressLiteral(text: string): string | undefined {
  const [, tag, ip = ""] = /^\[(ipv6:)?([\da-f:.]+)\]$/i.exec(text) ?? [];
  return isIPv6(ip) || (!tag && isIPv4(ip)) ? ip.toLowerCase() : undefined;
}

export function formatAddressLiteral(ip: string): string {
  return ip.includes(":") ? `[IPv6:${ip}]` : `[${ip}]`;
}

function parseLocal(text: string): string | undefined {
  if (UNQUOTED_LOCAL.test(text)) return text;
  return QUOTED_LOCAL.exec(text)?.[1]?.replace(/\\(.)/g, "$1") || undefined;
}

export function parseAddress(text: string): Address | undefined {
  const at = text.lastIndexOf("@");
  if (at < 1 || text.length > MAX_ADDRESS_LENGTH) return undefined;
  const local = parseLocal(text.slice(0, at));
  const host = text.slice(at + 1);
  const ip = host.startsWith("[") ? parseAddressLiteral(host) : undefined;
  const domain = ip ? formatAddressLiteral(ip) : normalizeDomain(host);
  return local && domain ? { local, domain } : undefined;
}

export function formatAddress({ local, domain }: Address): string {
  if (UNQUOTED_LOCAL.test(local) && !MISPLACED_DOT.test(local)) return `${local}@${domain}`;
  return `"${local.replace(/["\\]/g, "\\$&")}"@${domain}`;
}

/** Equal for addresses that differ only in letter case, quoting or Unicode form. */
export function addressKey({ local, domain }: Address): string {
  return formatAddress({ local: local.toLowerCase().normalize("NFC"), domain });
}

/** `addressKey` for text, or undefined if it is no address. */
export function parseAddressKey(text: string): string | undefined {
  const address = parseAddress(text);
  return address && addressKey(address);
}

/** Splits `alice+lists@…` into `alice@…` and `lists`. */
export function splitDetail(
  address: Address,
  delimiters = "+",
): { base: Address; detail?: string } {
  const { local } = address;
  let plus = 0;
  while (plus < local.length && !delimiters.includes(local.charAt(plus))) plus++;
  if (plus === 0 || plus === local.length) return { base: address };
  return {
    base: { local: local.slice(0, plus), domain: address.domain },
    detail: local.slice(plus + 1),
  };
}

export const DEFAULT_VERP_DELIMITERS = "+=";
export const VERP_DELIMITERS = /^[-=+]{2}$/;

/**
 * A variable envelope return path, so that a bounce names who was not reached: `list@example.org`
 * and `ann@example.net` give `list+ann=example.net@example.org`.
 */
export function verpSender(sender: string, recipient: string, delimiters: string): string {
  const from = parseAddress(sender);
  const to = parseAddress(recipient);
  if (!from || !to) return sender;
  const local = `${from.local}${delimiters[0]}${to.local}${delimiters[1]}${to.domain}`;
  return formatAddress({ local, domain: from.domain });
}
