// RFC 5703 §3 and §7
import type { Definitions, Jump, Parameters } from "../language/definition.ts";
import { Fault, quote } from "../language/problems.ts";
import { truncate } from "../language/strings.ts";
import { LIMITS } from "../limits.ts";
import { flattenParts } from "../mail/mail.ts";
import { collect, decodedText, isText } from "../mail/part-text.ts";
import { assign, MODIFIER_TAGS } from "./variables.ts";

const LOOP_NAME: Parameters = { ":name": { kind: "string", constant: true } };

export const partCommands: Definitions = {
  foreverypart: {
    extensions: ["foreverypart"],
    parameters: LOOP_NAME,
    block: true,
    async run(run, values, call): Promise<Jump | undefined> {
      const outer = run.part;
      const parts = outer ? flattenParts(outer).slice(1) : flattenParts(await run.mail.structure());
      let jump: Jump | undefined;
      for (const part of parts) {
        await run.step();
        run.part = part;
        jump = await run.block(call.block);
        if (jump) break;
      }
      run.part = outer;
      if (typeof jump !== "object") return jump;
      return jump.loop === undefined || jump.loop === values.optional(":name") ? undefined : jump;
    },
  },
  break: {
    extensions: ["foreverypart"],
    parameters: LOOP_NAME,
    check(values, { loops }): void {
      const name = values.optional(":name");
      if (loops.length === 0) throw new Fault("break must stand inside foreverypart");
      if (name === undefined || loops.includes(name)) return;
      throw new Fault(`no loop around this break is named ${quote(name)}`);
    },
    run: (_, values) => ({ loop: values.optional(":name") }),
  },
  extracttext: {
    extensions: ["extracttext"],
    parameters: {
      ...MODIFIER_TAGS,
      ":first": { kind: "number" },
      variable: { kind: "string", variable: true },
    },
    check(_, { loops }): void {
      if (loops.length === 0) throw new Fault("extracttext must stand inside foreverypart");
    },
    async run(run, values): Promise<void> {
      const { part, mail } = run;
      const limit = LIMITS.variableBytes;
      const text = part && isText(part) ? await collect(decodedText(mail, part, true), limit) : "";
      const characters = truncate(text, limit).match(/.[\x80-\xbf]{0,3}/gs) ?? [];
      await assign(run, values, characters.slice(0, values.number(":first")).join(""));
    },
  },
};
