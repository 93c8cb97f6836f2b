// The addresses on the right-hand side of a table.
import { type Address, parseAddress } from "../message/address.ts";
import { type AddressMatch, misconfigured } from "./lookups.ts";

const ITEM = /(?:"(?:[^"\\]|\\.)*"|\([^()]*\)|[^,])+/gs;
const WORD = /\([^()]*\)|(?:"(?:[^"\\]|\\.)*"|[^\s(])+/gs;

/** Splits at the commas outside quotes and comments. */
export function splitItems(value: string): string[] {
  return (value.match(ITEM) ?? []).map((item) => item.trim()).filter(Boolean);
}

/** An item is `Name <address>`, or addresses with blanks between them. */
export function addressTexts(item: string): string[] {
  const words = (item.match(WORD) ?? []).filter((word) => !word.startsWith("("));
  const bracketed = words.flatMap((word) => /<([^<>]*)>$/.exec(word)?.[1] ?? []);
  return bracketed.length > 0 ? bracketed : words;
}

/** Drops a source route, and completes a bare name with `ownDomain`. */
export function completeAddress(text: string, ownDomain = ""): Address | undefined {
  const direct = text.replace(/^@[^:"]*:/, "");
  return parseAddress(direct) ?? parseAddress(`${direct}@${ownDomain}`);
}

export function readAddress(text: string, rule: string, ownDomain?: string): Address {
  const address = completeAddress(text, ownDomain);
  if (!address) throw misconfigured(rule, "A table gives an address that is not valid");
  return address;
}

/** What `match` makes of `original`: `@domain` keeps its user, and an unmatched detail goes on. */
export function mappedAddresses(
  original: Address,
  { value, rule, unmatched }: AddressMatch,
  ownDomain?: string,
): [Address, ...Address[]] {
  const texts = splitItems(value).flatMap(addressTexts);
  const [first, ...rest] = texts.map((text, index) => {
    if (index === 0 && /^@[^:]*$/.test(text)) {
      return { ...readAddress(`user${text}`, rule), local: original.local };
    }
    const { local, domain } = readAddress(text, rule, ownDomain);
    return { local: local + unmatched, domain };
  });
  if (!first) throw misconfigured(rule, "A table gives no address");
  return [first, ...rest];
}
