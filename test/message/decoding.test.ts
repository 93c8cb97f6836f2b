import { expect, test } from "bun:test";
import { parseHeaderDate } from "../../src/message/dates.ts";
import { createTransferDecoder, decodeHeaderText, decodeText } from "../../src/message/decoding.ts";
import { seededRandom } from "../support/random.ts";

function decode(encoding: string, chunks: Buffer[]) {
  const decoder = createTransferDecoder(encoding);
  return Buffer.concat([...chunks.map((chunk) => decoder.write(chunk)), decoder.end()]).toString(
    "latin1",
  );
}

test.each([
  ["quoted-printable", "a=3Db= \r\nc=e9=zz=", "a=bc\xe9=zz"],
  ["base64", "YQ==\r\nY m\r\nM", "abc"],
  ["x-unknown", "a=3D", "a=3D"],
])("%s", (encoding, text, decoded) => {
  expect(decode(encoding, [Buffer.from(text)])).toBe(decoded);
});

test("transfer decoding does not depend on the split", () => {
  const random = seededRandom(1);
  for (let round = 0; round < 2000; round++) {
    const bytes = Buffer.from(
      random.text(["=", "3", "D", "z", " ", "\r", "\n", "\r\n", "YWJj"], 20),
    );
    for (const encoding of ["base64", "quoted-printable"]) {
      expect(decode(encoding, random.split(bytes, 3))).toBe(decode(encoding, [bytes]));
    }
  }
});

test.each([
  ["KOI8-R", "\xcd\xc9\xd2", "мир"],
  ["iso-8859-2", "\xf8", "ř"],
  ["cp932", "\x93\xfa", "日"],
  ["us-ascii", "\xc3\xa9", "é"],
  ["x-unknown", "abc", "abc"],
  ["utf-7", "Hi Mom -+Jjo--! 1 +- 1 +ZeVnLIqe.", "Hi Mom -☺-! 1 + 1 日本語."],
])("charset %s", (charset, bytes, text) => {
  expect(decodeText(Buffer.from(bytes, "latin1"), charset)).toBe(text);
});

test.each([
  ["=?ISO-8859-1?Q?a?= b", "a b"],
  ["=?ISO-8859-1?Q?a_?= \t=?ISO-8859-2*cs?q?=F8?=", "a ř"],
  ["=?utf-8?Q?=C3?= =?UTF-8?B?qQ==?=", "é"],
  ["=?iso-2022-jp?B?GyRCRnwbKEI=?= =?iso-2022-jp?B?GyRCS1wbKEI=?=", "日本"],
  ["caf\xe9 =?broken", "café =?broken"],
  ["caf\xc3\xa9", "café"],
])("header text %#", (value, text) => {
  expect(decodeHeaderText(value)).toBe(text);
});

test.each([
  ["Fri, 21 Nov 1997 09:55:06 -0600", "1997-11-21T15:55:06Z"],
  ["21 Nov 97 09:55 EST", "1997-11-21T14:55:00Z"],
  ["Thu,13 (day) February 1969 23:32 -0330 (Newfoundland)", "1969-02-14T03:02:00Z"],
  ["1 Jan 05", "2005-01-01T00:00:00Z"],
  ["31 Feb 2020 10:00 +0000", undefined],
  ["soon", undefined],
])("date %s", (value, time) => {
  expect(parseHeaderDate(value)?.time).toBe(time && Date.parse(time));
});
