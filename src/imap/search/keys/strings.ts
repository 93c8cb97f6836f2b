// The search keys that look for a string.
import { decodeText, decodeUnlabelled } from "../../../message/decoding.ts";
import { MAX_SEARCH_STRING_BYTES } from "../../limits.ts";
import { syntaxError } from "../../reply.ts";
import type { Criterion } from "../criterion.ts";
import {
  addressesInclude,
  fieldIncludes,
  fold,
  type Place,
  textIncludes,
  valueIncludes,
} from "../text.ts";
import type { Key, KeyTable, Parsing } from "./key.ts";

async function readNeedle({ reader, charset }: Parsing): Promise<string> {
  const bytes = await reader.space().string();
  if (bytes.length > MAX_SEARCH_STRING_BYTES) {
    throw syntaxError(`[LIMIT] A search string may have ${MAX_SEARCH_STRING_BYTES} bytes`);
  }
  return fold(
    charset ? decodeText(Buffer.from(bytes, "latin1"), charset) : decodeUnlabelled(bytes),
  );
}

function addresses(field: "from" | "to" | "cc" | "bcc"): Key {
  return async (parsing) => {
    const needle = await readNeedle(parsing);
    return {
      kind: "structure",
      clue: { needle, places: ["header"] },
      test: ({ structure }) => addressesInclude(structure.envelope?.[field], needle),
    };
  };
}

async function subject(parsing: Parsing): Promise<Criterion> {
  const needle = await readNeedle(parsing);
  return {
    kind: "structure",
    clue: { needle, places: ["header"] },
    test: ({ structure }) => valueIncludes(structure.envelope?.subject, needle),
  };
}

async function header(parsing: Parsing): Promise<Criterion> {
  const name = (await parsing.reader.space().string()).toLowerCase();
  const needle = await readNeedle(parsing);
  return {
    kind: "content",
    clue: { needle, places: ["header"] },
    test: (message) => fieldIncludes(message, name, needle),
  };
}

function text(...places: Place[]): Key {
  return async (parsing) => {
    const needle = await readNeedle(parsing);
    return {
      kind: "content",
      clue: { needle, places },
      test: (message, pace) => textIncludes(message, needle, places, pace),
    };
  };
}

export const STRING_KEYS: KeyTable = [
  ["FROM", addresses("from")],
  ["TO", addresses("to")],
  ["CC", addresses("cc")],
  ["BCC", addresses("bcc")],
  ["SUBJECT", subject],
  ["HEADER", header],
  ["BODY", text("body")],
  ["TEXT", text("header", "body")],
];
