// What one address is an alias for, by each source of aliases.
import type { Account } from "../accounts/accounts.ts";
import type { Config } from "../config/schema.ts";
import { type Address, addressKey, parseAddress } from "../message/address.ts";
import { type AliasTarget, findInAliasFiles } from "./alias-files.ts";
import type { Lookups } from "./lookups.ts";
import type { AddressResolver } from "./resolve.ts";
import { mappedAddresses } from "./table-values.ts";

export interface AliasEntry {
  readonly targets: readonly AliasTarget[];
  readonly rule: string;
}

export interface AliasContext {
  readonly config: Config;
  readonly lookups: Lookups;
  readonly addressResolver: AddressResolver;
  /** Exactly this address, detail and all. */
  findAccount(address: Address): Promise<Account | undefined>;
}

type AliasSource = (context: AliasContext, address: Address) => Promise<AliasEntry | undefined>;

/** Whether mail for a hosted address has somewhere to go without an alias. */
export async function hasOwnPlace(context: AliasContext, address: Address): Promise<boolean> {
  const { lookups, addressResolver, findAccount } = context;
  const { base, extension } = lookups.split(address);
  if ((await findAccount(address)) || (extension && (await findAccount(base)))) return true;
  return addressResolver.isTakenByTransport(address);
}

/** The most exact name wins: with its detail, then without. */
const fromConfig: AliasSource = async (
  { config, lookups, addressResolver, findAccount },
  address,
) => {
  const exact = config.aliases.get(addressKey(address));
  if (exact) return exact;
  const { base, extension } = lookups.split(address);
  const plain = extension && config.aliases.get(addressKey(base));
  if (!plain || (await findAccount(address))) return undefined;
  // Other servers may not know `+detail`, so only hosted targets carry it on.
  const extend = (target: Address): Address =>
    addressResolver.isHosted(target) && !lookups.split(target).extension
      ? { ...target, local: target.local + extension }
      : target;
  return { targets: plain.targets.map(extend), rule: plain.rule };
};

const fromTables: AliasSource = async ({ config, lookups }, address) => {
  const match = await lookups.address(config.routing.alias_maps, address);
  return match && { targets: mappedAddresses(address, match, config.domains[0]), rule: match.rule };
};

const fromFiles: AliasSource = ({ config, lookups }, address) =>
  findInAliasFiles(config, lookups, address);

/** The domain's first user, else the first domain's postmaster, else the first user of all. */
function defaultPostmaster({ users, domains }: Config, domain: string): AliasEntry | undefined {
  const names = [...users.keys()];
  const fallback = domain === domains[0] ? names[0] : `postmaster@${domains[0]}`;
  const target = parseAddress(names.find((name) => name.endsWith(`@${domain}`)) ?? fallback ?? "");
  return target && { targets: [target], rule: "default postmaster" };
}

/** For an address that nothing else claims: the domain's catch-all, or the postmaster. */
const asLastResort: AliasSource = async (context, address) => {
  const { config, lookups, addressResolver } = context;
  const catchAll = config.aliases.get(`@${address.domain}`);
  const isPostmaster = lookups.split(address).base.local.toLowerCase() === "postmaster";
  if (!catchAll && !isPostmaster) return undefined;
  const isOurs =
    addressResolver.isHosted(address) || (await addressResolver.classOf(address)) === "alias";
  if (!isOurs || (await hasOwnPlace(context, address))) return undefined;
  if (await lookups.address(config.routing.relocated_maps, address)) return undefined;
  return catchAll ?? defaultPostmaster(config, address.domain);
};

/** In the order in which they are asked. */
export const ALIAS_SOURCES: readonly AliasSource[] = [
  fromConfig,
  fromTables,
  fromFiles,
  asLastResort,
];
