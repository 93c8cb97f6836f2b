import { expect, test } from "bun:test";
import { DataDecoder } from "../../src/smtp/syntax.ts";
import { seededRandom } from "../support/random.ts";

function decode(chunks: Buffer[]) {
  const decoder = new DataDecoder();
  let content = "";
  for (const [index, chunk] of chunks.entries()) {
    const decoded = decoder.decode(chunk);
    content += decoded.content.toString("latin1");
    if (decoded.rest) {
      return {
        content,
        rest: Buffer.concat([decoded.rest, ...chunks.slice(index + 1)]).toString(),
      };
    }
  }
  return { content };
}

const whole = (text: string) => decode([Buffer.from(text)]);

test("stuffed dots are removed, and the commands after the end are kept", () => {
  expect(whole("..a\r\n..\r\n.b\r\n.\r\nQUIT\r\n")).toEqual({
    content: ".a\r\n.\r\nb\r\n",
    rest: "QUIT\r\n",
  });
  expect(whole(".\r\n")).toEqual({ content: "", rest: "" });
});

test("only CRLF.CRLF ends the data", () => {
  for (const fake of [
    "\n.\n",
    "\n.\r\n",
    "\r\n.\n",
    "\r.\r",
    "\r.\r\n",
    "\r\n.\r",
    "\r\n\0.\r\n",
  ]) {
    const { content, rest } = whole(`a${fake}b\r\n.\r\n`);
    expect(rest).toBe("");
    expect(content).toEndWith("b\r\n");
  }
});

test("whatever is stuffed comes back, however it is split", () => {
  const random = seededRandom();
  for (let run = 0; run < 3000; run++) {
    const content = `${random.text([".", "..", "\r\n", "\r", "a"], 20)}\r\n`;
    const wire = Buffer.from(`${content.replace(/(^|\r\n)\./g, "$1..")}.\r\nNOOP\r\n`);
    expect(decode(random.split(wire, 5))).toEqual({ content, rest: "NOOP\r\n" });
  }
});

test("hostile input reads the same at every split", () => {
  const random = seededRandom(2);
  for (let run = 0; run < 3000; run++) {
    const wire = Buffer.from(`${random.text([".", "\r\n", "\r", "\n", "a"], 25)}\r\n.\r\n`);
    expect(decode(random.split(wire, 4))).toEqual(decode([wire]));
  }
});
