import type { IntakeDependencies } from "../intake/dependencies.ts";
import type { Checker } from "../policy/checker.ts";

/** In the order in which they are asked. */
export function createCheckers(_parts: Omit<IntakeDependencies, "checkers">): Checker[] {
  return [];
}
