import { expect, test } from "bun:test";
import {
  fieldValue,
  foldField,
  joinFields,
  makeField,
  parseHeader,
} from "../../src/message/header.ts";
import { seededRandom } from "../support/random.ts";

test("parsing a header loses no byte", () => {
  const random = seededRandom();
  for (let run = 0; run < 2000; run++) {
    const header = random.text(["A", ":", " ", "\t", "\r\n", "\n", "\xa0"], 20);
    expect(joinFields(parseHeader(header))).toBe(header);
  }
});

test("a value is unfolded, and keeps the last byte of a UTF-8 letter", () => {
  const [field] = parseHeader("SUBJECT : a\r\n\tvoil\xc3\xa0 \r\n");
  expect([field.name, fieldValue(field)]).toEqual(["subject", "a\tvoil\xc3\xa0"]);
});

test("text cannot break out of a field that we make", () => {
  expect(makeField("To", "a\r\nBcc: b\0").raw).toBe("To: a Bcc: b \r\n");
});

test("folding bounds each line, keeps one field, and changes only blanks", () => {
  const random = seededRandom();
  const pieces = ["x".repeat(700), "\xc3\xa4".repeat(300), " ", ",", "<a@b>"];
  for (let run = 0; run < 500; run++) {
    const raw = `Name: ${random.text(pieces, 12)}\r\n`;
    const folded = foldField({ name: "name", raw }).raw;
    expect(parseHeader(folded)).toHaveLength(1);
    expect(folded).not.toMatch(/[^\r\n]{999}|\xc3\r/);
    expect(folded.replace(/[ \r\n]/g, "")).toBe(raw.replace(/[ \r\n]/g, ""));
  }
});
