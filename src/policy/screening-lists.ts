import { findListing, reverseLabels } from "../dns/client-lookups.ts";
import type { Peer } from "./checker.ts";
import type { Gate } from "./gate.ts";

export interface Score {
  /** Of the weights of the lists that have the client. */
  readonly sum: number;
  /** What the sum could be at least, had every list answered. */
  readonly least: number;
  readonly isComplete: boolean;
  /** The name of the list that weighs most against the client. */
  readonly heaviest?: string;
}

export async function findClientScore(
  { config, resolver }: Gate,
  peer: Pick<Peer, "ip" | "log" | "dryRun">,
): Promise<Score> {
  const key = reverseLabels(peer.ip);
  const answers = await Promise.all(
    (key ? config().policy.screen.dns_lists : []).map(async (list) => ({
      ...list,
      listing: await findListing(resolver, list, key, peer.log),
    })),
  );
  for (const [index, { name, listing, weight }] of answers.entries()) {
    const rule = peer.dryRun && config().locate("policy", "screen", "dns_lists", index);
    if (rule) peer.dryRun?.note(rule, `screening: ${name} (weight ${weight}): ${listing}`);
  }
  const listed = answers.filter(({ listing }) => listing === "listed");
  const unknown = answers.filter(({ listing }) => listing === "unknown");
  const sum = listed.reduce((total, { weight }) => total + weight, 0);
  return {
    sum,
    least: unknown.reduce((total, { weight }) => total + Math.min(weight, 0), sum),
    isComplete: unknown.length === 0,
    heaviest: listed.sort((one, other) => other.weight - one.weight)[0]?.name,
  };
}
