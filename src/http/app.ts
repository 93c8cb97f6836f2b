import { Hono } from "hono";

/** By name. A failing check gives its cause in words that reveal nothing private. */
export type HealthChecks = Record<string, { readonly ok: boolean; readonly problem?: string }>;

export interface HttpDependencies {
  readonly checkHealth: () => Promise<HealthChecks>;
}

export function createHttpApp({ checkHealth }: HttpDependencies): Hono {
  return new Hono().get("/health", async (context) => {
    const checks = await checkHealth();
    const ok = Object.values(checks).every((check) => check.ok);
    context.header("Cache-Control", "no-store");
    return context.json({ status: ok ? "ok" : "failing", checks }, ok ? 200 : 503);
  });
}
