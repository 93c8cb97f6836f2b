// Addresses in header fields such as From and To (RFC 5322 §3.4, with the obsolete forms of §4.4).
import { type Address, formatAddress, parseAddress } from "./address.ts";
import { fieldValue, fieldValues, foldField, fromByteString, type HeaderField } from "./header.ts";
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

/** In the order in which they stand. A group is empty here: its members follow it. */
function* readEntries(value: string): Generator<AddressListEntry | "end of group"> {
  let pending: Token[] = [];
  let inGroup = false;
  let inAngles = false;
  let seenAddress = false;

  const finishMailbox = (): HeaderMailbox | undefined => {
    const tokens = pending;
    pending = [];
    seenAddress = false;
    if (tokens.length > MAX_TOKENS) return { local: "", domain: "", malformed: true };
    return tokens.some(({ kind }) => kind !== "comment") ? readMailbox(tokens) : undefined;
  };

  for (const token of tokenize(value, "<>@,;:")) {
    const special = token.kind === "special" ? token.text : "";
    if (special === "<" || special === ">") inAngles = special === "<";
    if (special === "<" || special === "@") seenAddress = true;

    if (!inAngles && (special === "," || special === ";")) {
      const mailbox = finishMailbox();
      if (mailbox) yield mailbox;
      if (special === ";" && inGroup) {
        inGroup = false;
        yield "end of group";
      }
    } else if (special === ":" && !inGroup && !seenAddress) {
      inGroup = true;
      yield { group: joinTokens(withoutComments(pending)), members: [] };
      pending = [];
    } else if (pending.length <= MAX_TOKENS) {
      pending.push(token);
    }
  }
  const last = finishMailbox();
  if (last) yield last;
}

/** Stops after `limit` mailboxes and groups. Give none to check or rewrite a field: all count there. */
export function parseAddressList(
  value: string,
  limit = Number.POSITIVE_INFINITY,
): AddressListEntry[] {
  const entries: AddressListEntry[] = [];
  let group: HeaderGroup | undefined;
  let count = 0;
  for (const entry of readEntries(value)) {
    if (entry === "end of group") {
      group = undefined;
    } else if (count++ >= limit) {
      break;
    } else if ("group" in entry) {
      group = entry;
      entries.push(group);
    } else {
      (group?.members ?? entries).push(entry);
    }
  }
  return entries;
}

/** The mailboxes of a field, with groups opened up. Each is read when it is asked for. */
export function* readMailboxes(value: string): Generator<HeaderMailbox> {
  for (const entry of readEntries(value)) {
    if (entry !== "end of group" && !("group" in entry)) yield entry;
  }
}

export function parseMailboxes(value: string): HeaderMailbox[] {
  return [...readMailboxes(value)];
}

export function toAddress({ local, domain, malformed }: HeaderMailbox): Address | undefined {
  if (malformed) return undefined;
  return parseAddress(
    formatAddress({ local: fromByteString(local), domain: fromByteString(domain) }),
  );
}

const MAX_AUTHORS = 100;

/** The valid addresses among the first `limit` mailboxes of the From fields. */
export function authorsOf(header: readonly HeaderField[], limit = MAX_AUTHORS): Address[] {
  const mailboxes = fieldValues(header, "from").values().flatMap(readMailboxes).take(limit);
  return [...mailboxes].flatMap((mailbox) => toAddress(mailbox) ?? []);
}

const MAX_FIELD_LENGTH = 64 * 1024;

function formatName(name: string): string {
  const isPhrase = /^[\w !#$%&'*+/=?^`{|}~\x80-\xff-]+$/.test(name);
  return isPhrase ? name : `"${name.replace(/["\\]/g, "\\$&")}"`;
}

export function formatMailbox({ name, local, domain }: HeaderMailbox): string {
  const address = formatAddress({ local, domain });
  return name ? `${formatName(name)} <${address}>` : address;
}

/**
 * Gives a domain to the bare names in a field, as in `From: root (Cron Daemon)`.
 * `namesToReplace` are domains that count as none. A field with nothing to complete, or one that
 * is too long or cannot be read with certainty, stays as it is.
 */
export function qualifyField(
  field: HeaderField,
  domain: string,
  namesToReplace: readonly string[] = [],
): HeaderField {
  const isBare = (mailbox: HeaderMailbox): boolean =>
    mailbox.domain === "" || namesToReplace.includes(mailbox.domain.toLowerCase());
  if (field.raw.length > MAX_FIELD_LENGTH) return field;
  const written = parseAddressList(fieldValue(field));
  const mailboxes = written.flatMap((entry) => ("group" in entry ? entry.members : entry));
  if (!mailboxes.some(isBare)) return field;
  if (mailboxes.some(({ local, malformed }) => malformed || local === "")) return field;

  const format = (mailbox: HeaderMailbox): string =>
    formatMailbox(isBare(mailbox) ? { ...mailbox, domain } : mailbox);
  const entries = written.map((entry) =>
    "group" in entry
      ? `${formatName(entry.group)}: ${entry.members.map(format).join(", ")};`
      : format(entry),
  );
  const name = field.raw.slice(0, field.raw.indexOf(":"));
  return foldField({ name: field.name, raw: `${name}: ${entries.join(",\r\n ")}\r\n` });
}
