// What milters, policy services and the filter before the queue have in common.
import type { Config } from "../config/schema.ts";
import type { DefaultAction } from "../config/sections/filters.ts";
import type { HostAndPort } from "../config/values.ts";
import { verdict } from "../message/verdict.ts";
import type { Connection } from "../net/connection.ts";
import { connect } from "../net/sockets.ts";
import type { Answer } from "./checker.ts";

export function connectToFilter(
  config: Config,
  address: HostAndPort | { readonly path: string },
  timeoutMs: number,
): Promise<Connection> {
  if ("path" in address) return connect({ path: config.resolvePath(address.path) }, timeoutMs);
  return connect({ ip: address.host, port: address.port }, timeoutMs);
}

/** Stands for the answer of a filter that has failed. */
export function defaultAnswer(action: DefaultAction, rule: string): Answer {
  switch (action) {
    case "accept":
      return {};
    case "quarantine":
      return { actions: [{ type: "hold", reason: "a filter failed", rule }] };
    case "reject":
      return { refusal: verdict(550, "5.7.1", "The mail filter is not available", rule) };
    case "tempfail":
      return { refusal: verdict(451, "4.7.1", "Service unavailable, try again later", rule) };
  }
}
