import { probeRoute } from "../delivery/probe.ts";
import type { IntakeDependencies } from "../intake/dependencies.ts";
import type { Checker } from "../policy/checker.ts";
import { createContentChecks } from "../policy/content/checker.ts";
import { createGate } from "../policy/gate.ts";
import { createRateChecker, createSendingChecker } from "../policy/limits/checkers.ts";
import { createMilterChecker } from "../policy/milter/checker.ts";
import { createRestrictions } from "../policy/restrictions/checker.ts";
import { createScreening } from "../policy/screening.ts";

/** In the order in which they are asked. */
export function createCheckers(parts: Omit<IntakeDependencies, "checkers">): Checker[] {
  const gate = createGate({ ...parts, probe: (route) => probeRoute(parts, route) });
  return [
    createRateChecker(parts),
    createScreening(gate),
    createRestrictions(gate),
    createContentChecks(gate),
    createMilterChecker(parts),
    createSendingChecker(parts),
  ];
}
