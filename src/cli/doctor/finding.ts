import type { Config } from "../../config/schema.ts";
import type { Resolver } from "../../dns/resolver.ts";

export interface Finding {
  readonly check: string;
  readonly status: "ok" | "warning" | "failed" | "skipped";
  readonly detail: string;
  readonly fix?: string;
}

/** What the checks of the network know, and their only ways out of this machine. */
export interface Surroundings {
  readonly config: Config;
  readonly resolver: Resolver;
  /** The first line that a server says. Throws if there is none. */
  greeting(ip: string, port: number, implicitTls?: boolean): Promise<string>;
  /** Of this machine's interfaces. */
  readonly localAddresses: readonly string[];
}

type Say = (detail: string, fix?: string) => Finding;

export function findingsOf(check: string): Record<Finding["status"], Say> {
  const say =
    (status: Finding["status"]): Say =>
    (detail, fix) => ({ check, status, detail, fix });
  return { ok: say("ok"), warning: say("warning"), failed: say("failed"), skipped: say("skipped") };
}
