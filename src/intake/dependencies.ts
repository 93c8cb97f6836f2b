import type { Resolver } from "../dns/resolver.ts";
import type { JunkFilter } from "../junk/junk-filter.ts";
import type { Checker } from "../policy/checker.ts";
import type { QueueDependencies } from "../queue/dependencies.ts";
import type { Tally } from "../store/reports/tally.ts";

export interface IntakeDependencies extends QueueDependencies {
  readonly resolver: Resolver;
  readonly junk: JunkFilter;
  readonly tally: Tally;
  readonly checkers: readonly Checker[];
}
