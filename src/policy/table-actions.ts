// The actions that access(5) and header_checks(5) have in common.
import type { Config } from "../config/schema.ts";
import { findTransport, INTERNAL_TRANSPORTS } from "../config/sections/transports.ts";
import type { Logger } from "../log/logger.ts";
import { parseAddress } from "../message/address.ts";
import { type HeaderField, makeField, startsField } from "../message/header.ts";
import { misconfigured } from "../routing/lookups.ts";
import type { Action } from "./checker.ts";

/** A table's value, such as `REJECT Go away`. */
export interface TableAction {
  /** Upper case. */
  readonly verb: string;
  readonly text: string;
  readonly rule: string;
}

export function readTableAction(value: string, rule: string): TableAction {
  const [, verb = "", text = ""] = /^\s*(\S*)(.*)$/s.exec(value) ?? [];
  return { verb: verb.toUpperCase(), text: text.trim(), rule };
}

/** To be thrown. The admin learns the cause; the sender keeps the mail. */
export function badRule(log: Logger, rule: string, problem: string): Error {
  log.error({ rule, problem }, "a rule cannot be applied");
  return misconfigured(rule, "Server configuration error");
}

/** Takes an enhanced status code off the front. The text becomes one line. */
export function splitStatus(given: string): { status?: string; text: string } {
  const line = given.replace(/\s+/g, " ");
  const [, status, text = ""] = /^(?:([245]\.\d{1,3}\.\d{1,3})(?: |$))?(.*)$/.exec(line) ?? [];
  return { status, text };
}

export function fieldOf({ verb, text, rule }: TableAction, log: Logger): HeaderField {
  if (!startsField(text)) throw badRule(log, rule, `${verb} needs "Name: value"`);
  const colon = text.indexOf(":");
  return makeField(text.slice(0, colon).trim(), text.slice(colon + 1).trim());
}

function filterOf({ text, rule }: TableAction, config: Config, log: Logger): Action {
  const [, name = "", nextHop = ""] = /^([^:\s]+):(.*)$/.exec(text) ?? [];
  const transport = name.toLowerCase();
  const settings = findTransport(config.transports, transport);
  if (!settings || INTERNAL_TRANSPORTS.includes(transport)) {
    throw badRule(log, rule, "FILTER needs transport:nexthop, with a transport that exists");
  }
  const needsHop = settings.type === "smtp" && !settings.next_hop && !config.delivery.relay_host;
  if (needsHop && nextHop.trim() === "") throw badRule(log, rule, "FILTER needs a next hop");
  return { type: "filter", transport, nextHop: nextHop.trim(), rule };
}

/** What the order asks to be done with the message. Undefined if it is of another kind. */
export function actionsOf(order: TableAction, config: Config, log: Logger): Action[] | undefined {
  const { verb, text, rule } = order;
  switch (verb) {
    case "DUNNO":
      return [];
    case "INFO":
    case "WARN":
      log[verb === "INFO" ? "info" : "warn"]({ rule, text }, "rule matched");
      return [];
    case "HOLD":
    case "DISCARD":
      return [{ type: verb === "HOLD" ? "hold" : "discard", reason: text, rule }];
    case "FILTER":
      return [filterOf(order, config, log)];
    case "BCC":
    case "REDIRECT": {
      const address = parseAddress(text);
      if (!address) throw badRule(log, rule, `${verb} needs an address`);
      return [{ type: verb === "BCC" ? "bcc" : "redirect", address, rule }];
    }
    default:
      return undefined;
  }
}
