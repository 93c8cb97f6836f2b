// RFC 5293

import { isUtf8 } from "node:buffer";
import { type HeaderField, isServerField, REDIRECT_FIELD } from "../../message/header.ts";
import { type Definitions, KEYS, type Parameter } from "../language/definition.ts";
import { Fault, quote } from "../language/problems.ts";
import { LIMITS } from "../limits.ts";
import { checkMatch, MATCH_TAGS, Matcher } from "../matching/match.ts";
import { textField } from "../outgoing/fields.ts";
import { INDEX, pickFields, readableValue } from "./header.ts";

/** §6: these are what stops mail from going round in circles. */
const PROTECTED = ["received", "auto-submitted", REDIRECT_FIELD.toLowerCase()];

export const FIELD_NAME: Parameter = {
  kind: "string",
  check: (name) =>
    /^[!-9;-~]{1,200}$/.test(name) ? undefined : `field name ${quote(name)} is invalid`,
};

function valueProblem(value: string): string | undefined {
  if (value.length > LIMITS.addedFieldBytes) {
    return `an added field may have ${LIMITS.addedFieldBytes} bytes`;
  }
  const isText = !value.includes("\0") && isUtf8(Buffer.from(value, "latin1"));
  return isText ? undefined : `field value ${quote(value)} is invalid`;
}

function withLineEnd(field: HeaderField): HeaderField {
  return field.raw.endsWith("\n") ? field : { ...field, raw: `${field.raw}\r\n` };
}

export const headerEdits: Definitions = {
  addheader: {
    extensions: ["editheader"],
    parameters: { ":last": {}, name: FIELD_NAME, value: { kind: "string", check: valueProblem } },
    async run(run, values): Promise<void> {
      if (run.fields.length >= run.mail.fields.length + LIMITS.addedFields) {
        throw new Fault(`the limit is ${LIMITS.addedFields} added fields`);
      }
      const field = textField(values.text("name"), values.text("value"));
      // §6: an edit that the site forbids is ignored.
      if (isServerField(field.name)) {
        return run.trace("actions", () => `addheader ${quote(field.name)}: only the server may`);
      }
      run.fields = await run.metered(() =>
        values.has(":last") ? [...run.fields.map(withLineEnd), field] : [field, ...run.fields],
      );
      run.trace("actions", () => `addheader ${quote(field.raw.trimEnd())}`);
    },
  },
  deleteheader: {
    extensions: ["editheader"],
    parameters: {
      ...MATCH_TAGS,
      ":index": INDEX,
      ":last": { needs: ":index" },
      names: FIELD_NAME,
      keys: { ...KEYS, optional: true },
    },
    check: checkMatch,
    async run(run, values): Promise<void> {
      const matcher = new Matcher(run, values);
      const doomed = new Set<HeaderField>();
      for (const field of await run.metered(() => pickFields(run.fields, values))) {
        if (PROTECTED.includes(field.name)) continue;
        const value = values.has("keys")
          ? await run.metered(() => readableValue(field))
          : undefined;
        if (value === undefined || (await matcher.one(value))) doomed.add(field);
      }
      if (doomed.size > 0) run.fields = run.fields.filter((field) => !doomed.has(field));
      run.trace("actions", () => `deleteheader ${quote(values.text("names"))}: ${doomed.size}`);
    },
  },
};
