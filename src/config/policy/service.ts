// What follows `check_policy_service`: an address, or `{ address, name=value, … }`.
import { splitBracedList } from "../braces.ts";
import { type HostAndPort, parseDuration, parseHostAndPort } from "../values.ts";

export interface PolicyService {
  /** As written. */
  readonly name: string;
  readonly place: HostAndPort | { readonly path: string };
  timeoutMs: number;
  tries: number;
  /** Stands for the answer of a service that gives none. */
  defaultAction: string;
  context: string;
  /** Asking it changes nothing, so a dry run may. */
  stateless: boolean;
}

function parsePlace(name: string): PolicyService["place"] {
  if (/^unix:./.test(name)) return { path: name.slice("unix:".length) };
  const address = /^inet:/.test(name) ? parseHostAndPort(name.slice("inet:".length)) : undefined;
  if (address?.host && address.port) return address;
  throw new Error("expected inet:host:port or unix:path after check_policy_service");
}

function applySetting(service: PolicyService, setting: string): void {
  const [, name, value = ""] = /^(\w+)\s*=\s*(.*)$/s.exec(setting) ?? [];
  const expect = (isValid: boolean, expected: string): void => {
    if (!isValid) throw new Error(`expected ${expected} for the policy service's ${name}`);
  };
  if (name === "timeout") {
    service.timeoutMs = parseDuration(/^\d+$/.test(value) ? `${value}s` : value) ?? 0;
    expect(service.timeoutMs > 0 && service.timeoutMs <= 300_000, 'a time of up to "5m"');
  } else if (name === "try_limit") {
    expect(/^[1-5]$/.test(value), "a number from 1 to 5");
    service.tries = Number(value);
  } else if (name === "stateless") {
    expect(/^(?:yes|no)$/i.test(value), "yes or no");
    service.stateless = value.toLowerCase() === "yes";
  } else if (name === "default_action") {
    expect(value !== "", "an action such as DUNNO");
    service.defaultAction = value;
  } else if (name === "policy_context") {
    service.context = value;
  } else {
    const known = "timeout, try_limit, default_action, policy_context or stateless";
    throw new Error(`expected ${known}, with = and a value, after the policy service's address`);
  }
}

/** Throws what is wrong. */
export function parsePolicyService(text: string): PolicyService {
  const [name = "", ...settings] = splitBracedList(text);
  const service = {
    name,
    place: parsePlace(name),
    timeoutMs: 100_000,
    tries: 2,
    defaultAction: "451 4.3.5 Server configuration problem",
    context: "",
    stateless: false,
  };
  for (const setting of settings) applySetting(service, setting);
  return service;
}
