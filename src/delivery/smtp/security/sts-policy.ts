// The record and the policy file of MTA-STS (RFC 8461 §3.1, §3.2).
import { normalizeDomain } from "../../../message/address.ts";

export interface StsPolicy {
  readonly mode: "enforce" | "testing" | "none";
  readonly mx: readonly string[];
  /** In seconds. */
  readonly maxAge: number;
}

const MAX_AGE = 31_557_600;

/** The id in the domain's one record. */
export function parseStsRecord(records: readonly string[][]): string | undefined {
  const ours = records.map((parts) => parts.join("")).filter((text) => /^v=STSv1\s*;/.test(text));
  return ours.length === 1 ? /;\s*id=([^;\s]{1,64})\s*(?:;|$)/.exec(ours[0] ?? "")?.[1] : undefined;
}

function parsePattern(text: string): string[] {
  const wildcard = text.startsWith("*.") ? "*." : "";
  const name = normalizeDomain(text.slice(wildcard.length));
  return name ? [wildcard + name] : [];
}

export function parseStsPolicy(text: string): StsPolicy | undefined {
  const fields = text.split(/[\r\n]+/).map((line) => {
    const colon = line.indexOf(":");
    return { name: line.slice(0, colon).trim(), value: line.slice(colon + 1).trim() };
  });
  const all = (wanted: string): string[] =>
    fields.filter(({ name }) => name.toLowerCase() === wanted).map(({ value }) => value);
  // Of a field that is repeated, the first counts.
  const [[version], [word = ""], [age = ""]] = [all("version"), all("mode"), all("max_age")];
  const mode = (["enforce", "testing", "none"] as const).find((one) => one === word.toLowerCase());
  const mx = all("mx").flatMap(parsePattern);
  if (version !== "STSv1" || !mode || !/^\d{1,10}$/.test(age)) return undefined;
  if (mode !== "none" && mx.length === 0) return undefined;
  return { mode, mx, maxAge: Math.min(Number(age), MAX_AGE) };
}

export function stsLines({ mode, mx, maxAge }: StsPolicy): string[] {
  const hosts = mx.map((host) => `mx: ${host}`);
  return ["version: STSv1", `mode: ${mode}`, ...hosts, `max_age: ${maxAge}`];
}

/** §4.1: a `*` stands for exactly one label. */
export function allowsHost({ mx }: StsPolicy, host: string): boolean {
  return mx.includes(host) || mx.includes(host.replace(/^[^.]+\./, "*."));
}
