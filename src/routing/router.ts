// Whom an address stands for, and which way mail for it goes.
import type { Account, Accounts } from "../accounts/accounts.ts";
import type { Alias, Config } from "../config/schema.ts";
import { type Address, addressKey, parseAddress, splitDetail } from "../message/address.ts";
import { type Verdict, verdict } from "../message/verdict.ts";

export interface Route {
  readonly transport: "mailbox" | "smtp";
  /** For smtp, the domain. Empty for a mailbox, and for the relay. */
  readonly nextHop: string;
}

export type Expansion = { readonly addresses: Address[] } | { readonly refusal: Verdict };

interface Dependencies {
  readonly config: () => Config;
  readonly accounts: Accounts;
}

/** Aliases and their targets together, for one recipient. */
const MAX_EXPANSION = 10_000;

export function destinationOf({ transport, nextHop }: Route): string {
  return `${transport}:${nextHop}`;
}

export class Router {
  constructor(private readonly dependencies: Dependencies) {}

  /** Whether mail for this address ends here, so that taking it is not relaying. */
  isHosted({ local, domain }: Address): boolean {
    const { domains, hostname } = this.dependencies.config();
    // RFC 5321 §4.5.1: the server's own postmaster can always be reached.
    return (
      domains.includes(domain) || (domain === hostname && local.toLowerCase() === "postmaster")
    );
  }

  async route(address: Address): Promise<Route> {
    if (this.isHosted(address)) return { transport: "mailbox", nextHop: "" };
    // A relay is one destination, whatever the domains behind it.
    const isRelayed = this.dependencies.config().delivery.relay_host !== undefined;
    return { transport: "smtp", nextHop: isRelayed ? "" : address.domain };
  }

  /** The account whose mailbox this is, with or without a `+detail`. Aliases are not followed. */
  async findAccount(address: Address): Promise<Account | undefined> {
    const { accounts } = this.dependencies;
    return (await accounts.find(address)) ?? accounts.find(splitDetail(address).base);
  }

  /** Follows aliases to mailboxes and to addresses elsewhere. Each is given once. */
  async expand(recipient: Address): Promise<Expansion> {
    const seen = new Set([addressKey(recipient)]);
    const pending = [recipient];
    const addresses: Address[] = [];
    let rule = "unknown recipient";

    for (const address of pending) {
      if (!this.isHosted(address)) {
        addresses.push(address);
        continue;
      }
      const alias = await this.findAlias(address);
      if (!alias && (await this.findAccount(address))) addresses.push(address);
      rule = alias?.rule ?? rule;

      for (const target of alias?.targets ?? []) {
        if (!seen.has(addressKey(target))) {
          seen.add(addressKey(target));
          pending.push(target);
        } else if (await this.findAccount(target)) {
          // An alias that leads back to a user, as in alice -> [alice, bob], means their mailbox.
          addresses.push(target);
        }
      }
      if (pending.length > MAX_EXPANSION) {
        return { refusal: verdict(451, "4.3.5", "Alias expands to too many addresses", rule) };
      }
    }

    if (addresses.length > 0) {
      return { addresses: [...new Map(addresses.map((one) => [addressKey(one), one])).values()] };
    }
    // An alias that leads nowhere is the admin's slip: the sender keeps the mail meanwhile.
    if (pending.length > 1) return { refusal: verdict(451, "4.3.5", "Alias leads nowhere", rule) };
    return { refusal: verdict(550, "5.1.1", "No such user here", rule) };
  }

  /** Whether the account may use the address as its own when it sends. */
  async owns(account: Account, address: Address): Promise<boolean> {
    if (!this.isHosted(address)) return false;
    // Getting copies of another user's mail does not make one that user.
    const holder = await this.findAccount(address);
    if (holder) return holder.name === account.name;

    const expansion = await this.expand(address);
    for (const target of "addresses" in expansion ? expansion.addresses : []) {
      if ((await this.findAccount(target))?.name === account.name) return true;
    }
    return false;
  }

  /** The most exact name wins: with its detail, then without, then the domain's catch-all. */
  private async findAlias(address: Address): Promise<Alias | undefined> {
    const { config, accounts } = this.dependencies;
    const { aliases } = config();
    const { base, detail } = splitDetail(address);

    const exact = aliases.get(addressKey(address));
    if (exact || (await accounts.find(address))) return exact;
    if (detail !== undefined) {
      const plain = aliases.get(addressKey(base));
      if (plain) return this.withDetail(plain, detail);
      if (await accounts.find(base)) return undefined;
    }
    const catchAll = aliases.get(`@${address.domain}`);
    if (catchAll || base.local.toLowerCase() !== "postmaster") return catchAll;
    return this.defaultPostmaster(address.domain);
  }

  /** Other servers may not know `+detail`, so only hosted targets carry it on. */
  private withDetail({ targets, rule }: Alias, detail: string): Alias {
    const extend = (target: Address): Address =>
      this.isHosted(target) && !target.local.includes("+")
        ? { ...target, local: `${target.local}+${detail}` }
        : target;
    return { targets: targets.map(extend), rule };
  }

  /** The domain's first user, else the first domain's postmaster, else the first user of all. */
  private defaultPostmaster(domain: string): Alias | undefined {
    const { users, domains } = this.dependencies.config();
    const names = [...users.keys()];
    const fallback = domain === domains[0] ? names[0] : `postmaster@${domains[0]}`;
    const target = parseAddress(
      names.find((name) => name.endsWith(`@${domain}`)) ?? fallback ?? "",
    );
    return target && { targets: [target], rule: "default postmaster" };
  }
}
