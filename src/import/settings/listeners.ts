import { isIPv6 } from "node:net";
import type { Table } from "../../config/toml/keys.ts";
import type { Plan, Setting } from "./plan.ts";
import { compact, unique } from "./rules.ts";

export interface Listener {
  readonly from: Setting;
  readonly kind: string;
  /** IP addresses, or "" for all of both families. */
  readonly hosts: readonly string[];
  readonly port: number;
  readonly options: Table;
}

export function carryListeners(plan: Plan, listeners: readonly Listener[]): void {
  const open = listeners.filter(({ from, hosts }) => {
    const widens = hosts.includes("::");
    if (widens) {
      plan.block(from, "It is for IPv6 alone, but here :: takes IPv4 too. Name an address.");
    }
    return !widens && hosts.length > 0;
  });
  for (const [kind, group] of Map.groupBy(open, (listener) => listener.kind)) {
    const written = group.map(({ from, hosts, port, options }) => {
      plan.used(`listen.${kind}`, from);
      const address = unique(hosts).map((host) => `${isIPv6(host) ? `[${host}]` : host}:${port}`);
      return Object.keys(options).length > 0 ? { address: compact(address), ...options } : address;
    });
    plan.carry((group[0] as Listener).from, ["listen", kind], compact(written.flat()));
  }
}
