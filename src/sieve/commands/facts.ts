// Tests on what the server knows: RFC 5183, RFC 5235 and RFC 7352.
import { version } from "../../../package.json";
import type { ScannerSettings } from "../../config/sections/mailboxes.ts";
import { firstValue, fromByteString, toByteString } from "../../message/header.ts";
import type { Host } from "../host.ts";
import { type Definitions, KEYS, NUMBER, STRING } from "../language/definition.ts";
import { Fault } from "../language/problems.ts";
import { LIMITS } from "../limits.ts";
import { checkMatch, MATCH_TAGS, Matcher } from "../matching/match.ts";
import { compileRegex, matchRegex } from "../matching/regex.ts";
import { memoryKey } from "../memory-key.ts";
import type { Run } from "../run.ts";
import { FIELD_NAME } from "./edit-header.ts";
import { readableValue } from "./header.ts";

const DUPLICATE_SECONDS = 12 * 3600;
const MAX_DUPLICATE_SECONDS = 30 * 86_400;
/** Of the field with the result of a scanner, which may be one that the sender wrote. */
const MAX_RESULT_BYTES = 8 * 1024;

function environment({ hostname }: Host): Map<string, string> {
  const domain = hostname.slice(hostname.indexOf(".") + 1);
  const product = { name: "Pillarbox", version };
  return new Map(
    Object.entries({ ...product, host: hostname, domain, location: "MS", phase: "during" }),
  );
}

/** From 0 to 1, on a scale whose steps run from 1 to `top`. Undefined if it was not tested. */
function readScanner(run: Run, scanner: ScannerSettings, top: number): number | undefined {
  // The first is the one that was added last, so not one that the sender wrote.
  const value = firstValue(run.mail.fields, scanner.header)?.slice(0, MAX_RESULT_BYTES);
  if (value === undefined) return undefined;
  const regex = scanner.pattern && compileRegex(toByteString(scanner.pattern), false);
  const [, result, max] = regex ? (matchRegex(regex, value) ?? []) : ["", value];
  if (result === undefined) return undefined;
  if (scanner.values) {
    const step = new Map(Object.entries(scanner.values)).get(fromByteString(result));
    return step ? Math.min(1, (step - 1) / (top - 1)) : undefined;
  }
  const isRow = /^\D*$/.test(result) && new Set(result).size <= 1;
  const share = (isRow ? result.length : Number.parseFloat(result)) / Number(max || scanner.max);
  return Number.isNaN(share) ? undefined : Math.min(1, Math.max(0, share));
}

function spamShare(run: Run): number | undefined {
  const { settings, junkScore, junk } = run.host;
  if (settings.spamtest) return readScanner(run, settings.spamtest, 10);
  if (junkScore !== undefined) return junkScore / 100;
  return junk ? 1 : undefined;
}

function matchShare(
  matcher: Matcher,
  share: number | undefined,
  [low, high]: [number, number],
): Promise<boolean> {
  if (share === undefined) return matcher.any(["0"], 0);
  // The small sum keeps 0.29 * 100 from coming out as 28.
  return matcher.any([String(Math.floor(low + share * (high - low) + 1e-6))]);
}

export const factTests: Definitions = {
  environment: {
    extensions: ["environment"],
    parameters: { ...MATCH_TAGS, name: STRING, keys: KEYS },
    check: checkMatch,
    async test(run, values): Promise<boolean> {
      const item = environment(run.host).get(values.text("name").toLowerCase());
      return item !== undefined && new Matcher(run, values).any([item]);
    },
  },
  spamtest: {
    extensions: ["spamtest", "spamtestplus"],
    parameters: { ...MATCH_TAGS, ":percent": { extension: "spamtestplus" }, keys: STRING },
    check: checkMatch,
    test: (run, values) =>
      matchShare(
        new Matcher(run, values),
        spamShare(run),
        values.has(":percent") ? [0, 100] : [1, 10],
      ),
  },
  virustest: {
    extensions: ["virustest"],
    parameters: { ...MATCH_TAGS, keys: STRING },
    check: checkMatch,
    test(run, values): Promise<boolean> {
      const { virustest } = run.host.settings;
      const share = virustest && readScanner(run, virustest, 5);
      return matchShare(new Matcher(run, values), share, [1, 5]);
    },
  },
  duplicate: {
    extensions: ["duplicate"],
    parameters: {
      ":handle": STRING,
      ":header": { ...FIELD_NAME, group: "id" },
      ":uniqueid": { kind: "string", group: "id" },
      ":seconds": NUMBER,
      ":last": {},
    },
    async test(run, values): Promise<boolean> {
      const wanted = values.optional(":header")?.toLowerCase() ?? "message-id";
      const field = run.fields.find(({ name }) => name === wanted);
      const id = values.optional(":uniqueid") ?? (field && readableValue(field));
      const seconds = values.number(":seconds") ?? DUPLICATE_SECONDS;
      if (!id || seconds === 0) return false;
      if (run.memories.size >= LIMITS.duplicateTests) {
        throw new Fault(`the limit is ${LIMITS.duplicateTests} duplicate tests`);
      }
      const key = memoryKey("duplicate", values.text(":handle"), id);
      const seen = await run.host.remembers(key);
      const until = run.host.now + Math.min(seconds, MAX_DUPLICATE_SECONDS) * 1000;
      if (!seen || values.has(":last")) run.memories.set(key, until);
      return seen;
    },
  },
};
