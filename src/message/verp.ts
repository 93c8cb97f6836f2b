// Variable envelope return paths: the address that a bounce comes back to names who was not reached.
import { formatAddress, parseAddress } from "./address.ts";

export const DEFAULT_VERP_DELIMITERS = "+=";
export const VERP_DELIMITERS = /^[-=+]{2}$/;

/** `list@example.org` and `ann@example.net` give `list+ann=example.net@example.org`. */
export function verpSender(sender: string, recipient: string, delimiters: string): string {
  const from = parseAddress(sender);
  const to = parseAddress(recipient);
  if (!from || !to) return sender;
  const local = `${from.local}${delimiters[0]}${to.local}${delimiters[1]}${to.domain}`;
  return formatAddress({ local, domain: from.domain });
}
