// Which part answers a request. All but health and /.well-known are loaded on first use.

import { Hono } from "hono";
import { bodyLimit } from "hono/body-limit";
import { challengeAnswers, isToken } from "../certificates/acme/challenges.ts";
import { ownStsPolicy } from "../certificates/own-sts-policy.ts";
import type { Config } from "../config/schema.ts";
import type { KeptStore } from "../store/key-value-store.ts";
import { isHealthy } from "./admin.ts";
import { type Caller, identifyCaller } from "./caller.ts";
import { type App, answerInText, type HttpDependencies } from "./route.ts";
import type { Handler } from "./service.ts";

type Part = () => Promise<{ createRoutes(dependencies: HttpDependencies): App }>;

/** By path. The first that matches answers. */
const PARTS: readonly [RegExp, Part][] = [
  [/^\/metrics$/, () => import("./metrics/routes.ts")],
  [/^\/(?:mail|autodiscover|\.well-known\/autoconfig)\//i, () => import("./autoconfig/routes.ts")],
  [/^\/api(?:\/|$)/, () => import("./api/routes.ts")],
  [/^\/(?!\.well-known\/)/, () => import("./web/routes.ts")],
];

const MAX_BODY_BYTES = 64 * 1024;
/** It has limits of its own, and reads nothing before it has seen a token. */
const SENDING_PATH = "/api/v1/messages";

const FIELDS_OF_EVERY_ANSWER = {
  "Cache-Control": "no-store",
  "Content-Security-Policy":
    "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
  "Cross-Origin-Resource-Policy": "same-origin",
  "Referrer-Policy": "same-origin",
  "X-Content-Type-Options": "nosniff",
};

function createApp(dependencies: HttpDependencies): App {
  const loaded = new Map<Part, Promise<App>>();
  const load = (part: Part): Promise<App> => {
    const routes =
      loaded.get(part) ?? part().then(({ createRoutes }) => createRoutes(dependencies));
    loaded.set(part, routes);
    return routes;
  };
  const limitBody = bodyLimit({ maxSize: MAX_BODY_BYTES });

  return new Hono<{ Bindings: Caller }>()
    .use(async (context, next) => {
      await next();
      for (const [name, value] of Object.entries(FIELDS_OF_EVERY_ANSWER)) {
        if (!context.res.headers.has(name)) context.res.headers.set(name, value);
      }
    })
    .use((context, next) => (context.req.path === SENDING_PATH ? next() : limitBody(context, next)))
    .route("/.well-known", wellKnownRoutes(dependencies))
    .get("/health", async (context) => {
      const checks = await dependencies.checkHealth();
      const ok = isHealthy(checks);
      return context.json({ status: ok ? "ok" : "failing", checks }, ok ? 200 : 503);
    })
    .all("*", async (context) => {
      const [, part] = PARTS.find(([path]) => path.test(context.req.path)) ?? [];
      return part ? (await load(part)).fetch(context.req.raw, context.env) : context.notFound();
    })
    .onError(answerInText);
}

export function createHttpHandler(dependencies: HttpDependencies): Handler {
  const app = createApp(dependencies);
  return (given, arrival) => {
    // Without a Host field, as in some load balancers' checks, the URL is only a path.
    const request = URL.canParse(given.url)
      ? given
      : new Request(`http://unknown.invalid/${given.url.replace(/^\//, "")}`, given);
    return app.fetch(request, identifyCaller(request, arrival, dependencies));
  };
}

interface WellKnownDependencies {
  readonly config: () => Config;
  readonly store: KeptStore;
}

/** What other servers fetch from us. */
export function wellKnownRoutes({ config, store }: WellKnownDependencies): Hono {
  return new Hono()
    .get("/acme-challenge/:token", async (context) => {
      const token = context.req.param("token");
      const isAsked = config().acme !== undefined && isToken(token);
      const answer = isAsked ? await challengeAnswers(store).get(token) : undefined;
      return answer === undefined ? context.notFound() : context.text(answer);
    })
    .get("/mta-sts.txt", (context) => {
      // Whatever the host: a web server in front may not pass it on.
      const policy = ownStsPolicy(config());
      return policy ? context.text(policy.text) : context.notFound();
    });
}
