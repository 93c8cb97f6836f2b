import { z } from "zod";
import { version } from "../../../package.json";
import type { Endpoint } from "./endpoint.ts";

const failure = z.object({
  error: z.string().describe("The cause, for people to read."),
  reply: z.string().optional().describe("For mail that was refused: the SMTP reply."),
});

function schemaOf(schema: z.ZodType): z.core.JSONSchema.BaseSchema {
  const { $schema, ...rest } = z.toJSONSchema(schema, { io: "input" });
  return rest;
}

function asJson(schema: z.ZodType): object {
  return { "application/json": { schema: schemaOf(schema) } };
}

function parametersOf({ path, query = z.object({}) }: Endpoint): object[] {
  const { properties = {}, required = [] } = schemaOf(query);
  const inPath = [...path.matchAll(/:(\w+)/g)].map(([, name]) => ({
    name,
    in: "path",
    required: true,
    schema: { type: "string" },
  }));
  const inQuery = Object.entries(properties).map(([name, schema]) => ({
    name,
    in: "query",
    required: required.includes(name),
    schema,
  }));
  return [...inPath, ...inQuery];
}

function operationOf(endpoint: Endpoint): object {
  const { name, summary, scope, body, rawBody, answer } = endpoint;
  const content = body && { ...asJson(body), ...(rawBody && { [rawBody]: {} }) };
  return {
    operationId: name,
    summary,
    security: [{ token: [scope] }],
    parameters: parametersOf(endpoint),
    requestBody: content && { required: true, content },
    responses: {
      200: { description: "Done.", content: asJson(answer) },
      default: { $ref: "#/components/responses/failure" },
    },
  };
}

export function describeApi(base: string, endpoints: readonly Endpoint[]): object {
  const paths: Record<string, object> = {};
  for (const endpoint of endpoints) {
    const path = endpoint.path.replace(/:(\w+)/g, "{$1}");
    paths[path] = { ...paths[path], [endpoint.method]: operationOf(endpoint) };
  }
  const token = { type: "http", scheme: "bearer", description: "From `pillarbox token add`." };
  const description = "Nothing was done. After 429 or 503, try again later.";
  return {
    openapi: "3.1.0",
    info: { title: "Pillarbox", version },
    servers: [{ url: base }],
    paths,
    components: {
      securitySchemes: { token },
      responses: { failure: { description, content: asJson(failure) } },
    },
  };
}
