// Which of Pigeonhole's tests do not apply to us, and why. Only a test that fails is excused.
import { LIMITS } from "../../../src/sieve/capabilities.ts";

export const FOREIGN_FILES: [RegExp, string][] = [
  [/\/(plugins|metadata|extlists|vnd\.dovecot\/(report|environment))\//, "another extension"],
];

const SETTING = "a setting that only Dovecot has";
const INTERNALS = "Dovecot's name, limits or inner workings";

/** By the file and the name of the test. */
const EXCUSES: [RegExp, string][] = [
  [/execute\/smtp.svtest: Redirect from \[/, SETTING],
  [/protected.svtest: Configured /, SETTING],
  [/mailto.svtest: Envelope config - /, SETTING],
  [/limits.svtest: Notify prohibited$/, SETTING],
  [/message.svtest: (Subject - configured|Reply to \(ignored|Send from recipient)/, SETTING],
  [/reply.svtest: Reply for (original|any) recipient/, SETTING],
  [/environment\/basic.svtest: Name/, INTERNALS],
  [/mime\/errors.svtest: Limits/, INTERNALS],
  [/conflicts.svtest: Graceful Conflicts/, INTERNALS],
  [/reject\/smtp.svtest: Basic/, "we refuse in SMTP where Dovecot sends a notice"],
];

export function excuseFor(path: string, name: string) {
  return EXCUSES.find(([pattern]) => pattern.test(`${path}: ${name}`))?.[1];
}

const USUAL_LIMITS = { ...LIMITS };
const LIMIT_SETTINGS = {
  sieve_variables_max_value_size: "variableBytes",
  sieve_variables_max_variable_size: "variableBytes",
  sieve_include_max_includes: "includes",
  sieve_include_max_nesting_depth: "includeDepth",
  sieve_notify_max_notifications: "notifications",
  sieve_editheader_max_header_size: "addedFieldBytes",
};

/** Our limits are fixed, but the tests move them to see that they hold. */
export function applyLimits(settings: ReadonlyMap<string, string>) {
  Object.assign(LIMITS, USUAL_LIMITS);
  for (const [setting, limit] of Object.entries(LIMIT_SETTINGS)) {
    const value = Number.parseInt(settings.get(setting) ?? "", 10);
    if (!Number.isNaN(value)) Object.assign(LIMITS, { [limit]: value });
  }
}
