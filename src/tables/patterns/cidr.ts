// cidr_table(5).
import { type Network, parseNetwork } from "../../message/ip.ts";
import type { OpenBackend } from "../table.ts";
import { type Condition, openRules, readNegation } from "./rules.ts";

function readCondition(text: string): Condition<Network> {
  const { negated, rest } = readNegation(text);
  const [pattern = ""] = rest.split(/\s/, 1);
  const network = parseNetwork(pattern.replace(/^\[(.*)\]$/, "$1"));
  if (!network) throw new Error('expected an IP address or a network such as "192.0.2.0/24"');
  const hostBits = BigInt((network.family === 4 ? 32 : 128) - network.prefixLength);
  const prefix = network.bits >> hostBits;
  if (prefix << hostBits !== network.bits) {
    throw new Error(`${pattern} has bits set beyond its prefix length`);
  }
  return {
    // As in Postfix, a negated IPv4 network says nothing about an IPv6 address.
    matches: ({ family, bits }) =>
      family === network.family && (bits >> hostBits === prefix) !== negated,
    rest: rest.slice(pattern.length).trim(),
  };
}

export const openCidr: OpenBackend = (source, context) =>
  openRules(source, context, {
    readKey: (key) => (/[/[\]]/.test(key) ? undefined : parseNetwork(key)),
    readCondition,
  });
