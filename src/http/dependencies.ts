import type { ListenerName } from "../config/sections/listen.ts";
import type { SmtpDependencies } from "../smtp/state.ts";
import type { Counters } from "./metrics/counters.ts";

/**
 * By name. A failing check gives its cause in words that reveal nothing private. A warning is for
 * what will fail if nothing is done, and leaves the status as it is.
 */
export type HealthChecks = Record<
  string,
  {
    readonly ok: boolean;
    readonly problem?: string;
    readonly warning?: string;
    readonly lag_seconds?: number;
  }
>;

export interface Listening {
  readonly name: ListenerName;
  readonly address: { readonly host: string; readonly port: number };
  /** Open connections. */
  readonly clientCount: number;
}

export interface HttpDependencies extends SmtpDependencies {
  readonly checkHealth: () => Promise<HealthChecks>;
  readonly listening: () => readonly Listening[];
  readonly counters: Counters;
}
