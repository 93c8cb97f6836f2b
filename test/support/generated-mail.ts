// Seeded messages with every kind of structure and encoding, as byte strings.
import type { seededRandom } from "./random.ts";
import { utf8 } from "./wire.ts";

type Random = ReturnType<typeof seededRandom>;

export const WORDS = [
  ...["invoice", "Meeting", "tomorrow", "holiday", "URGENT", "pillar", "quarterly", "tea"],
  ...["zebra", "x=y", "4711", "café", "Übung", "señor", "Привет", "東京都"],
];
const SUBJECT_STARTS = ["", "", "", "Re: ", "RE: re: ", "Fwd: ", "[list] ", "Re[2]: [list] "];
const PEOPLE = [
  ...["ann@example.net", "Bob Stone <bob@example.net>", '"Stone, Cy" <Cy@Example.org>'],
  ...["=?utf-8?q?D=C3=B6rte?= <dorte@example.net>", "eve@example.com (Eve)", "<zed@example.com>"],
];
const GROUPS = ["team: ann@example.net, Fay <fay@example.net>;", "undisclosed-recipients:;"];
const ZONES = ["+0000", "-0800", "+0530", "GMT", "EST"];

function words(random: Random, most: number) {
  return Array.from({ length: 1 + random.below(most) }, () => random.pick(WORDS)).join(" ");
}

function escapeBytes(bytes: string, pattern: RegExp) {
  return bytes.replace(pattern, (byte) => `=${byte.charCodeAt(0).toString(16).toUpperCase()}`);
}

function headerText(random: Random, text: string) {
  const bytes = utf8(text);
  return random.pick([
    bytes,
    bytes.replaceAll(" ", "\r\n "),
    `=?UTF-8?B?${btoa(bytes)}?=`,
    `=?utf-8?q?${escapeBytes(bytes, /[=\x80-\xff]/g).replaceAll(" ", "_")}?=`,
  ]);
}

function textPart(random: Random) {
  const subtype = random.pick(["plain", "plain", "html"]);
  const rows = Array.from({ length: 1 + random.below(3) }, () => words(random, 3));
  const text = rows
    .map((row) => (subtype === "html" ? `<p>${row}</p>\r\n` : `${row}\r\n`))
    .join("");
  const isLatin = !/[^\0-\xff]/.test(text) && random.below(2) === 0;
  const bytes = isLatin ? text : utf8(text);
  const [encoding, content] = random.pick([
    ["8bit", bytes],
    ["base64", `${btoa(bytes).replace(/.{40}(?=.)/g, "$&\r\n")}\r\n`],
    ["quoted-printable", escapeBytes(bytes, /[=\x80-\xff]/g).replace(/[a-z]{4}/g, "$&=\r\n")],
  ]);
  const type = `text/${subtype}; charset=${isLatin ? "iso-8859-1" : '"utf-8"'}`;
  return `Content-Type: ${type}\r\nContent-Transfer-Encoding: ${encoding}\r\n\r\n${content}`;
}

function attachment(random: Random) {
  const bytes = Array.from({ length: random.below(40) }, () => random.below(256));
  return [
    `Content-Type: ${random.pick(["image/png", 'application/pdf; name="a b.pdf"'])}`,
    `Content-Disposition: ${random.pick(["inline", "attachment; filename=report.pdf"])}`,
    ...random.pick([[], ["Content-ID: <part@example.net>", "Content-Description: A picture"]]),
    ...random.pick([[], ["Content-Language: en, de", "Content-Location: picture.png"]]),
    "Content-Transfer-Encoding: base64",
    "",
    `${Buffer.from(bytes).toString("base64")}\r\n`,
  ].join("\r\n");
}

function multipart(random: Random, depth: number, broken: boolean) {
  const boundary = `=_${depth}_${random.below(1000)}.`;
  const parts = Array.from({ length: 1 + random.below(3) }, () => part(random, depth + 1, broken));
  const fault = broken ? random.pick(["unclosed", "other boundary", "no boundary", "", ""]) : "";
  const named = fault === "other boundary" ? "other" : boundary;
  return [
    `Content-Type: multipart/${random.pick(["mixed", "alternative", "related"])}`,
    fault === "no boundary" ? "" : `;\r\n\tboundary="${named}"`,
    `\r\n\r\n${random.pick(["", "A preamble\r\n"])}`,
    ...parts.map((text) => `--${boundary}\r\n${text}\r\n`),
    fault === "unclosed" ? "" : `--${boundary}--\r\n${random.pick(["", "An epilogue\r\n"])}`,
  ].join("");
}

const BROKEN_PARTS = [
  "\r\nno header at all\r\n",
  "Content-Type: text/plain; charset=x-unknown\r\n\r\nzebra\r\n",
  "Content-Type: text/plain; charset\r\n\r\nholiday",
  "Content-Type: text/plain\r\nthis line is no field\r\n\r\npillar\r\n",
  "Content-Transfer-Encoding: quoted-printable\r\n\r\nbad =ZZ escape\r\n",
  "Content-Transfer-Encoding: base64\r\n\r\n!!!\r\n",
  "Content-Transfer-Encoding: x-uuencode\r\n\r\nbegin 644 file\r\n",
  "Content-Type: text/plain; charset=utf-8\r\n\r\nhalf \xc3 a letter\r\n",
  "Content-Type: message/rfc822\r\n\r\nSubject: only a header\r\n\r\n",
];

function part(random: Random, depth: number, broken: boolean) {
  const kind = random.below(depth < 3 ? 10 : 6);
  if (broken && kind < 2) return random.pick(BROKEN_PARTS);
  if (kind < 5) return textPart(random);
  if (kind < 6) return attachment(random);
  if (kind < 9) return multipart(random, depth, broken);
  return `Content-Type: message/rfc822\r\n\r\n${generateMessage(random, 0, broken, depth + 1)}`;
}

/** It may refer to the messages with a lower `index`, to the next few, and to itself. */
export function generateMessage(random: Random, index: number, broken = false, depth = 0) {
  const sometimes = (field: string, oneIn = 2) => (random.below(oneIn) === 0 ? [field] : []);
  const mostly = (field: string) => (random.below(8) === 0 ? [] : [field]);
  const reference = () => `<${random.below(index + 3)}@example.net>`;
  const references = Array.from({ length: 1 + random.below(3) }, reference).join("\r\n ");
  const time = `${10 + random.below(14)}:${10 + random.below(3)}:00 ${random.pick(ZONES)}`;
  const date = `${random.pick(["", "Mon, "])}${1 + random.below(5)} Jan 2024 ${time}`;
  const topic = random.pick(WORDS.slice(0, 3).concat(words(random, 2)));
  const fields = [
    `Date: ${broken && random.below(4) === 0 ? "yesterday" : date}`,
    ...mostly(`From: ${random.pick(PEOPLE)}`),
    ...mostly(`To: ${random.pick([...PEOPLE, ...GROUPS])}`),
    ...sometimes(`Cc: ${random.pick(PEOPLE)},\r\n ${random.pick(PEOPLE)}`),
    ...sometimes(`Reply-To: ${random.pick(PEOPLE)}`, 5),
    ...mostly(`Subject: ${random.pick(SUBJECT_STARTS)}${headerText(random, topic)}`),
    ...mostly(`Message-ID: ${random.below(10) === 0 ? reference() : `<${index}@example.net>`}`),
    ...sometimes(`References: ${references}`, 3),
    ...sometimes(`In-Reply-To: ${reference()}`, 4),
    ...sometimes(`X-Note: ${headerText(random, words(random, 3))}`),
    "MIME-Version: 1.0",
  ];
  return `${fields.join("\r\n")}\r\n${part(random, depth, broken)}`;
}
