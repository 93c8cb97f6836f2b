// Addresses in header fields such as From and To (RFC 5322 §3.4, with the obsolete forms of §4.4).
import { type Address, formatAddress, parseAddress } from "./address.ts";
import { fromByteString } from "./header.ts";
import {
  isSpecial,
  joinTokens,
  MAX_TOKENS,
  type Token,
  tokenize,
  withoutComments,
} from "./tokens.ts";

/** All text is in byte strings. A missing local part or domain is empty. */
export interface HeaderMailbox {
  name?: string;
  route?: string;
  local: string;
  domain: string;
  /** Something stood beside the address that readers may take for another one. */
  malformed?: true;
}

export interface HeaderGroup {
  group: string;
  members: HeaderMailbox[];
}

export type AddressListEntry = HeaderMailbox | HeaderGroup;

function concatenate(tokens: readonly Token[]): string {
  return tokens.map((token) => token.text).join("");
}

function hasSeparateWords(tokens: readonly Token[]): boolean {
  return tokens.some((token, at) => {
    const before = tokens[at - 1];
    return before && token.spaced && !token.text.startsWith(".") && !before.text.endsWith(".");
  });
}

function readAddressSpec(tokens: readonly Token[]): HeaderMailbox {
  const at = tokens.findLastIndex((token) => isSpecial(token, "@"));
  const local = at < 0 ? tokens : tokens.slice(0, at);
  const domain = at < 0 ? [] : tokens.slice(at + 1);
  const malformed =
    hasSeparateWords(local) ||
    hasSeparateWords(domain) ||
    local.some((token) => token.kind === "special");
  if (malformed) return { local: joinTokens(local), domain: joinTokens(domain), malformed };
  return { local: concatenate(local), domain: concatenate(domain) };
}

function readMailbox(all: readonly Token[]): HeaderMailbox {
  const tokens = withoutComments(all);
  const open = tokens.findIndex((token) => isSpecial(token, "<"));
  if (open < 0) {
    // The old form `address (Name)`.
    const name = all.findLast((token) => token.kind === "comment")?.text;
    return name ? { name, ...readAddressSpec(tokens) } : readAddressSpec(tokens);
  }

  const close = tokens.findIndex((token, at) => at > open && isSpecial(token, ">"));
  const inside = tokens.slice(open + 1, close < 0 ? undefined : close);
  const routeEnd = isSpecial(inside[0], "@")
    ? inside.findIndex((token) => isSpecial(token, ":"))
    : -1;
  const mailbox = readAddressSpec(inside.slice(routeEnd + 1));
  const name = joinTokens(tokens.slice(0, open));
  if (name) mailbox.name = name;
  if (routeEnd > 0) mailbox.route = concatenate(inside.slice(0, routeEnd));
  if (close !== tokens.length - 1) mailbox.malformed = true;
  return mailbox;
}

/** Stops after `limit` mailboxes and groups. Give none to check or rewrite a field: all count there. */
export function parseAddressList(
  value: string,
  limit = Number.POSITIVE_INFINITY,
): AddressListEntry[] {
  const entries: AddressListEntry[] = [];
  let group: HeaderGroup | undefined;
  let pending: Token[] = [];
  let count = 0;
  let inAngles = false;
  let seenAddress = false;

  const finishMailbox = (): void => {
    if (withoutComments(pending).length > 0) {
      (group?.members ?? entries).push(readMailbox(pending));
      count++;
    }
    pending = [];
    seenAddress = false;
  };

  const maxTokens = Number.isFinite(limit) ? MAX_TOKENS : undefined;
  for (const token of tokenize(value, "<>@,;:", maxTokens)) {
    if (count >= limit) break;
    const special = token.kind === "special" ? token.text : "";
    if (special === "<" || special === ">") inAngles = special === "<";
    if (special === "<" || special === "@") seenAddress = true;

    if (!inAngles && (special === "," || special === ";")) {
      finishMailbox();
      if (special === ";") group = undefined;
    } else if (special === ":" && !group && !seenAddress) {
      group = { group: joinTokens(withoutComments(pending)), members: [] };
      entries.push(group);
      count++;
      pending = [];
    } else {
      pending.push(token);
    }
  }
  finishMailbox();
  return entries;
}

/** The mailboxes of a field, with groups opened up. */
export function parseMailboxes(value: string): HeaderMailbox[] {
  return parseAddressList(value).flatMap((entry) => ("group" in entry ? entry.members : entry));
}

export function toAddress({ local, domain, malformed }: HeaderMailbox): Address | undefined {
  if (malformed) return undefined;
  return parseAddress(
    formatAddress({ local: fromByteString(local), domain: fromByteString(domain) }),
  );
}
