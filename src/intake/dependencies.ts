import type { Resolver } from "../dns/resolver.ts";
import type { QueueDependencies } from "../queue/dependencies.ts";

export interface IntakeDependencies extends QueueDependencies {
  readonly resolver: Resolver;
}
