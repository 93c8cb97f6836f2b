import { z } from "zod";
import { choice, duration, type HostAndPort, listOf, parsed, parseHostAndPort } from "../values.ts";

export type FilterAddress = { readonly name: string } & (HostAndPort | { readonly path: string });

/** Postfix writes `inet:host:port`; Sendmail and the milters themselves, `inet:port@host`. */
function parseFilterAddress(name: string): FilterAddress | undefined {
  const path = /^(?:unix:|local:|(?=\/))([^\0]+)$/i.exec(name)?.[1];
  if (path) return { name, path };
  const text = name.replace(/^inet6?:/i, "").replace(/^(\d+)@\[?(.+?)\]?$/, "[$2]:$1");
  const { host, port } = parseHostAndPort(text) ?? {};
  if (!host || !port) return undefined;
  return { name, host: host.toLowerCase() === "localhost" ? "127.0.0.1" : host, port };
}

const address = parsed('"host:port", "inet:host:port" or "unix:/path"', parseFilterAddress);

const defaultAction = choice("tempfail", "accept", "reject", "quarantine")
  .prefault("tempfail")
  .describe("What becomes of mail while it fails.");

const macroText = parsed("one line of text", (text) =>
  /^[^\x00-\x1f]{0,1000}$/.test(text) ? text : undefined,
);

const milter = z.strictObject({
  address: address.describe("Where the milter listens."),
  sources: listOf(choice("smtp", "submission", "lmtp", "sendmail"))
    .prefault(["smtp", "submission"])
    .describe("The ways in whose mail it sees."),
  default_action: defaultAction,
  connect_timeout: duration("10ms", "5m").prefault("30s").describe("To connect and negotiate."),
  command_timeout: duration("10ms", "5m").prefault("30s").describe("To answer an SMTP command."),
  content_timeout: duration("10ms", "10m").prefault("5m").describe("To answer a piece of content."),
  macros: z
    .record(z.string().regex(/^\{?\w+\}?$/), macroText)
    .prefault({})
    .describe('Macros to add or to replace, such as { daemon_name = "ORIGINATING" }.'),
});

export type MilterSettings = z.output<typeof milter>;
export type DefaultAction = MilterSettings["default_action"];

export const miltersSection = listOf(milter)
  .prefault([])
  .describe("A table for each milter, in the order in which they are asked.");

const destination = parsed('a transport and next hop such as "smtp:[127.0.0.1]:10024"', (text) => {
  const [, transport, nextHop = ""] = /^([\w.-]+)(?::(\S*))?$/.exec(text) ?? [];
  return transport ? { transport: transport.toLowerCase(), nextHop } : undefined;
});

export const filtersSection = z
  .strictObject({
    before_queue: z
      .preprocess(
        (value) => (typeof value === "string" ? { address: value } : value),
        z.strictObject({
          address: address.describe("Where the filter listens."),
          default_action: defaultAction,
          timeout: duration("10ms", "10m").prefault("100s").describe("For each of its replies."),
        }),
      )
      .optional()
      .describe("An SMTP filter that is given each message while the client waits."),
    after_queue: destination
      .optional()
      .describe("The transport through which each message goes first, to be filtered."),
  })
  .prefault({});
