import type { Resolver } from "../dns/resolver.ts";
import type { Checker } from "../policy/checker.ts";
import type { QueueDependencies } from "../queue/dependencies.ts";

export interface IntakeDependencies extends QueueDependencies {
  readonly resolver: Resolver;
  readonly checkers: readonly Checker[];
}
