// How users, aliases and domains fit together. This reads the document as written, so that it has
// its say even when other settings are wrong.
import {
  type Address,
  addressKey,
  normalizeDomain,
  parseAddressKey,
  splitDetail,
} from "../../message/address.ts";
import { didYouMean } from "../nearest.ts";
import type { Problem } from "../problems.ts";
import { configSchema, type Settings } from "../schema.ts";
import { isTable, type Key, quote, type Table } from "../toml/keys.ts";
import { domainName, mailAddress } from "../values.ts";

/** A suggestion compares with every name, so a file full of slips gets only so many. */
const MAX_SUGGESTIONS = 20;

/** An `addressKey`, or `@domain` for a catch-all. */
export function parseName(written: string): string | undefined {
  const text = written.trim();
  const domain = text.startsWith("@") ? normalizeDomain(text.slice(1)) : undefined;
  return domain ? `@${domain}` : parseAddressKey(text);
}

class AddressCheck {
  readonly problems: Problem[] = [];
  /** Absent if that setting is itself wrong. */
  private readonly domains?: string[];
  /** Absent if that section is itself wrong. */
  private readonly routing?: Settings["routing"];
  private readonly ownPostmaster: string;
  /** The names as written, by `parseName`. */
  private readonly users: Map<string, string>;
  private readonly aliases: Map<string, string>;

  constructor(private readonly document: Table) {
    this.domains = configSchema.shape.domains.safeParse(document.domains).data;
    this.routing = configSchema.shape.routing.safeParse(document.routing).data;
    this.ownPostmaster = `postmaster@${domainName.safeParse(document.hostname).data}`;
    this.users = this.readNames("users");
    this.aliases = this.readNames("aliases");
    this.checkTargets();
  }

  private report(key: Key, message: string): void {
    this.problems.push({ key, message });
  }

  private suggest(typed: string, ...names: Iterable<string>[]): string {
    if (this.problems.length >= MAX_SUGGESTIONS) return "";
    return didYouMean(
      typed,
      names.flatMap((some) => [...some]),
    );
  }

  private readNames(section: "users" | "aliases"): Map<string, string> {
    const table = this.document[section];
    const isAlias = section === "aliases";
    const names = new Map<string, string>();
    for (const written of isTable(table) ? Object.keys(table) : []) {
      const key = [section, written];
      const name = parseName(written);
      if (!name || (name.startsWith("@") && !isAlias)) {
        const example = `"alice@example.org"${isAlias ? ' or "@example.org"' : ""}`;
        const isTopSetting = Object.hasOwn(configSchema.shape, written);
        const advice = isTopSetting ? `; ${written} belongs at the top, before any [table]` : "";
        this.report(key, `expected a mail address such as ${example} as the name${advice}`);
        continue;
      }
      const earlier = names.get(name);
      if (earlier) this.report(key, `is the same address as ${quote(earlier)}; expected each once`);
      else names.set(name, written);

      const domain = name.slice(name.lastIndexOf("@") + 1);
      if (!this.domains || this.domains.includes(domain)) continue;
      if (isAlias && (name === this.ownPostmaster || this.isAliasDomain(domain))) continue;
      const advice = this.suggest(domain, this.domains);
      this.report(key, `expected an address in one of domains, which lacks ${domain}${advice}`);
    }
    return names;
  }

  /** The alias that takes mail for an address, in the router's order. "" if the mail ends there. */
  private follow(address: Address): string | undefined {
    const { base } = splitDetail(address, this.routing?.delimiters);
    if (!this.domains?.includes(address.domain) && !this.isAliasDomain(address.domain)) return "";
    for (const name of [addressKey(address), addressKey(base)]) {
      if (this.users.has(name)) return "";
      if (this.aliases.has(name)) return name;
    }
    const { alias_maps = [], alias_files = [], transport_maps = [] } = this.routing ?? {};
    // A table may know the name.
    if ([...alias_maps, ...alias_files, ...transport_maps].length > 0) return "";
    if (this.aliases.has(`@${address.domain}`) && !this.hasDirectories()) {
      return `@${address.domain}`;
    }
    return base.local.toLowerCase() === "postmaster" || this.hasDirectories() ? "" : undefined;
  }

  private isAliasDomain(domain: string): boolean {
    return this.routing?.alias_domains?.includes(domain) === true;
  }

  /** Any name that this file lacks may be a user in one of them. */
  private hasDirectories(): boolean {
    return [this.document.directories].flat().some((one) => isTable(one) && one.type !== "deny");
  }

  /** What `follow` gives for each target. One that is wrong is reported once, not as a loop too. */
  private nextSteps(written: string): string[] {
    const targets = [(this.document.aliases as Table)[written]].flat();
    if (targets.length === 0) return [""];
    return targets.map((target, position) => {
      const address = mailAddress.safeParse(target).data;
      const next = address && this.follow(address);
      if (!address || next !== undefined) return next ?? "";
      const name = addressKey(address);
      const advice = this.suggest(name, this.users.keys(), this.aliases.keys());
      const key = ["aliases", written, ...(targets.length > 1 ? [position] : [])];
      this.report(key, `expected a user or an alias, but ${name} is neither${advice}`);
      return "";
    });
  }

  private checkTargets(): void {
    const steps = [...this.aliases].flatMap(([from, written]) =>
      this.nextSteps(written).map((to) => ({ from, to })),
    );
    const stepsTo = Map.groupBy(steps, ({ to }) => to);
    // Walks back from where mail ends. A Set's iterator also connections what is added meanwhile.
    const arriving = new Set([""]);
    for (const name of arriving) {
      for (const { from } of stepsTo.get(name) ?? []) arriving.add(from);
    }
    for (const [name, written] of this.aliases) {
      if (arriving.has(name)) continue;
      this.report(
        ["aliases", written],
        "ends in a loop of aliases; expected it to reach a mailbox",
      );
    }
  }
}

export function addressProblems(document: Table): Problem[] {
  return new AddressCheck(document).problems;
}
