// Who may relay. Whatever is not certain to be trusted by Postfix is left out.
import { isIPv6 } from "node:net";
import { parseNetwork } from "../../message/ip.ts";
import type { Setting } from "../settings/plan.ts";
import { unique } from "../settings/rules.ts";
import { matchList, type Postfix } from "./source.ts";

async function networksOf(postfix: Postfix, setting: Setting): Promise<string[]> {
  const networks: string[] = [];
  for (const item of await matchList(postfix, setting)) {
    if (item.startsWith("!")) {
      const note =
        "Stricter: there are no exceptions, so all from the first ! on is left out. List those networks without it.";
      postfix.plan.say(setting, "unsupported", note);
      break;
    }
    const network = item.replace(/[[\]]/g, "");
    // Debian's default has loopback once more, in a form that no client has here.
    if (network === "::ffff:127.0.0.0/104") continue;
    if (parseNetwork(network)) networks.push(network);
    else
      postfix.plan.say(
        setting,
        "unsupported",
        "Stricter: names and tables are left out. List their networks.",
      );
  }
  return networks;
}

/** Postfix's default goes by this machine's interfaces, and may take in a provider's whole subnet. */
function ownAddresses({ plan, main }: Postfix): string[] {
  const note =
    "Stricter: it is not set, so only this machine is trusted. Add what else must relay.";
  plan.say(main.written("mynetworks_style") ?? main.get("mynetworks"), "carried-over", note);
  const interfaces = main.text("inet_interfaces").toLowerCase();
  if (!/\b(?:all|localhost|loopback-only)\b/.test(interfaces)) {
    return interfaces
      .replace(/[[\]]/g, "")
      .split(/[\s,]+/)
      .filter((host) => parseNetwork(host));
  }
  const protocols = main.text("inet_protocols").toLowerCase();
  return ["127.0.0.1", "::1"].filter((host) =>
    (isIPv6(host) ? /all|ipv6/ : /all|ipv4/).test(protocols),
  );
}

/** What all listeners agree on, since the list is the same for all here. */
async function commonNetworks(postfix: Postfix, name: string, key: string): Promise<string[]> {
  const { plan, main, entrances } = postfix;
  const all = entrances.length > 0 ? entrances.map(({ parameters }) => parameters) : [main];
  const lists: string[][] = [];
  for (const setting of new Set(all.map((parameters) => parameters.get(name)))) {
    const isDefault = name === "mynetworks" && setting.place === "default";
    lists.push(isDefault ? ownAddresses(postfix) : await networksOf(postfix, setting));
    plan.used(key, setting);
    if (unique(lists).length > 1) {
      plan.say(
        setting,
        "unsupported",
        "Stricter: only the networks that all listeners list are kept.",
      );
    }
  }
  return lists.reduce((common, list) => common.filter((network) => list.includes(network)));
}

export async function carryTrust(postfix: Postfix): Promise<void> {
  const { plan, main } = postfix;
  const key = "smtp.trusted_networks";
  const trusted = await commonNetworks(postfix, "mynetworks", key);
  if (trusted.length > 0) plan.carry(main.get("mynetworks"), key, trusted);

  for (const protocol of ["xclient", "xforward"]) {
    const [name, key] = [`smtpd_authorized_${protocol}_hosts`, `smtp.${protocol}_networks`];
    const networks = await commonNetworks(postfix, name, key);
    if (networks.length > 0) plan.carry(main.get(name), key, networks);
  }
}
