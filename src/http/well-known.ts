// What other servers fetch from us. These routes are public on every listener.
import { Hono } from "hono";
import { challengeAnswers, isToken } from "../certificates/acme/state.ts";
import { ownStsPolicy } from "../certificates/own-sts-policy.ts";
import type { Config } from "../config/schema.ts";
import type { KeptStore } from "../store/kept/shelf.ts";

export interface WellKnownDependencies {
  readonly config: () => Config;
  readonly store: KeptStore;
}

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
