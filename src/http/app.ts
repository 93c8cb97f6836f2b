import { Hono } from "hono";
import { type WellKnownDependencies, wellKnownRoutes } from "./well-known.ts";

/**
 * By name. A failing check gives its cause in words that reveal nothing private. A warning is for
 * what will fail if nothing is done, and leaves the status as it is.
 */
export type HealthChecks = Record<
  string,
  { readonly ok: boolean; readonly problem?: string; readonly warning?: string }
>;

/** Who asks. A route finds it in `context.env`. */
export interface Caller {
  readonly ip: string;
  /** It came by the `https` listener. */
  readonly secure: boolean;
}

export interface HttpDependencies extends WellKnownDependencies {
  readonly checkHealth: () => Promise<HealthChecks>;
}

export function createHttpApp(dependencies: HttpDependencies): Hono<{ Bindings: Caller }> {
  return new Hono<{ Bindings: Caller }>()
    .route("/.well-known", wellKnownRoutes(dependencies))
    .get("/health", async (context) => {
      const checks = await dependencies.checkHealth();
      const ok = Object.values(checks).every((check) => check.ok);
      context.header("Cache-Control", "no-store");
      return context.json({ status: ok ? "ok" : "failing", checks }, ok ? 200 : 503);
    });
}
