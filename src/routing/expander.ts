// Follows the aliases of one recipient to their ends.
import { type Address, addressKey } from "../message/address.ts";
import type { AliasTarget } from "./alias-files.ts";
import { ALIAS_SOURCES, type AliasContext, hasOwnPlace } from "./aliases.ts";
import { misconfigured } from "./lookups.ts";
import { destinationOf, type Target } from "./route.ts";

/** Aliases and their targets together, for one recipient. */
const MAX_EXPANSION = 10_000;
const MAX_DEPTH = 100;

export class Expander {
  /** Of the last alias that was followed, if any was. */
  rule?: string;
  /** Whether any target can take mail. Those that cannot are kept too, so that they bounce. */
  leadsSomewhere = false;

  private readonly ends = new Map<string, Target>();
  private readonly visited = new Set<string>();
  /** For each alias that is being followed, the index of the source after the one that had it. */
  private readonly underWay = new Map<string, number>();

  constructor(private readonly context: AliasContext) {}

  /** Each is given once. Throws RoutingDeferred. */
  async expand(recipient: Address): Promise<Target[]> {
    await this.visit({ local: recipient.local, domain: recipient.domain }, 0);
    return [...this.ends.values()];
  }

  private async visit({ isFinal, ...target }: AliasTarget, depth: number): Promise<void> {
    const key = addressKey(target);
    // An alias that leads back to itself, as in alice -> [alice, bob], means what lies behind it.
    const firstSource = isFinal ? ALIAS_SOURCES.length : (this.underWay.get(key) ?? 0);
    const visit = target.fixedTransport
      ? destinationOf(target.fixedTransport)
      : `${firstSource} ${key}`;
    if (this.visited.has(visit)) return;
    this.visited.add(visit);
    if (this.visited.size > MAX_EXPANSION) {
      throw misconfigured(this.rule ?? key, "Alias expands to too many addresses");
    }
    if (depth > MAX_DEPTH) throw misconfigured(this.rule ?? key, "Aliases are nested too deeply");
    if (target.fixedTransport) return this.endAt(visit, target);

    for (const [index, source] of ALIAS_SOURCES.entries()) {
      const alias = index >= firstSource && (await source(this.context, target));
      if (!alias) continue;
      this.rule = alias.rule;
      this.underWay.set(key, index + 1);
      for (const next of alias.targets) await this.visit(next, depth + 1);
      this.underWay.set(key, firstSource);
      return;
    }

    if (await this.exists(target)) this.endAt(key, target);
    else if (firstSource === 0) this.ends.set(key, target);
  }

  private endAt(key: string, target: Target): void {
    this.ends.set(key, target);
    this.leadsSomewhere = true;
  }

  private async exists(address: Address): Promise<boolean> {
    const { config, lookups, addressResolver } = this.context;
    const kind = await addressResolver.classOf(address);
    if (kind === "hosted") return hasOwnPlace(this.context, address);
    // The list guards against backscatter; where the admin's own alias leads is not in doubt.
    const known = config.routing.relay_recipient_maps;
    if (kind !== "relay" || known.length === 0 || this.rule) return kind !== "alias";
    return (await lookups.address(known, address)) !== undefined;
  }
}
