// The JSON API. It takes tokens and no cookies, so no other site can make a browser call it.
import { Hono } from "hono";
import { formatVerdict } from "../../message/verdict.ts";
import type { StoredToken } from "../../store/logins.ts";
import { type Caller, isPrivate } from "../caller.ts";
import { refuse } from "../exchange.ts";
import { type App, describeFailure, type HttpDependencies, policy } from "../route.ts";
import { allows, findToken } from "../tokens.ts";
import { banEndpoints, queueEndpoints, statusEndpoints } from "./admin.ts";
import { describeApi } from "./endpoint.ts";
import { MailRefused, messageEndpoints } from "./send.ts";

const BASE = "/api/v1";
const ENDPOINTS = [...statusEndpoints, ...queueEndpoints, ...banEndpoints, ...messageEndpoints];

export function createRoutes(dependencies: HttpDependencies): App {
  const app: App = new Hono();

  async function requireToken(request: Request, caller: Caller): Promise<StoredToken> {
    const token = await findToken(dependencies.store, request);
    if (!token) throw refuse(401, "Expected Authorization: Bearer, with a token in force.");
    if (!isPrivate(caller)) throw refuse(403, "From other hosts the API is served only by HTTPS.");
    return token;
  }

  for (const { method, path, scope, policy: declared = {}, handle } of ENDPOINTS) {
    app.on(method, BASE + path, policy(declared), async (context) => {
      const token = await requireToken(context.req.raw, context.env);
      if (!allows(token, scope)) throw refuse(403, `This needs a token with the scope ${scope}.`);
      const log = context.env.log.child({ token: token.name });
      return Response.json(await handle({ ...dependencies, context, token, log }));
    });
  }
  return app
    .get(`${BASE}/openapi.json`, async (context) => {
      await requireToken(context.req.raw, context.env);
      return Response.json(describeApi(BASE, ENDPOINTS));
    })
    .notFound((context) =>
      context.json({ error: `No such endpoint. See ${BASE}/openapi.json.` }, 404),
    )
    .onError((error, context) => {
      const { status, message } = describeFailure(error, context.env);
      const reply = error instanceof MailRefused ? formatVerdict(error.verdict) : undefined;
      if (status === 401) context.header("WWW-Authenticate", "Bearer");
      return context.json({ error: message, reply }, status);
    });
}
