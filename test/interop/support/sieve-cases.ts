// Scripts and messages for comparing two Sieve interpreters. They leave out what Pigeonhole 0.5
// does against the RFCs: a leading "?" takes several characters, i;ascii-casemap orders by lower
// case, :first counts bytes, `string` defaults to i;octet, :count gives 0 beside :index, and
// `body :raw` can miss text once the header is edited.
import type { seededRandom } from "../../support/random.ts";

type Random = ReturnType<typeof seededRandom>;

const EXTENSIONS =
  `fileinto envelope body variables relational regex subaddress imap4flags date index copy
  editheader mime foreverypart extracttext encoded-character comparator-i;ascii-numeric`.split(
    /\s+/,
  );
const WORDS = [
  "sale",
  "Sale",
  "re:",
  "10",
  "007",
  "ab",
  "a*b",
  "müll",
  "(list)",
  "example.net",
  "carol",
  "text",
];
const ADDRESSES = [
  "carol@example.net",
  '"Doe, Carol" <Carol+sale@Example.NET>',
  "ab+@example.com (Ab)",
  "=?utf-8?q?m=C3=BCll?= <10@example.org>",
  "team: ab@example.net, sale@example.com;",
];
const FIELDS = ["subject", "Subject", "x-tag", "to", "from", "x-missing", "content-type"];
const FLAGS = ["\\\\Seen", "\\\\flagged", "work", "$Label1 work", "\\\\Recent"];
const DATE_PARTS = "year month day date julian hour minute second time iso8601 zone weekday".split(
  " ",
);

export function randomMessage({ pick, below }: Random) {
  const several = (items: string[], joint: string) =>
    Array.from({ length: 1 + below(3) }, () => pick(items)).join(joint);
  const text = () => `${several(WORDS, " ")}\r\n`;
  const part = () =>
    pick([
      `Content-Type: text/plain; charset=utf-8\r\n\r\n${text()}`,
      `Content-Type: text/html; charset=utf-8\r\n\r\n<b>${pick(WORDS)}</b>\r\n`,
      `Content-Type: text/plain; charset=utf-8; name=${pick(["ab", "sale"])}\r\nContent-Transfer-Encoding: base64\r\n\r\n${Buffer.from(text()).toString("base64")}\r\n`,
    ]);
  const subject = several(WORDS, " ");
  const header = [
    `From: ${pick(ADDRESSES.slice(0, -1))}`,
    `To: ${several(ADDRESSES, ",\r\n ")}`,
    `Subject: ${pick([subject, `=?utf-8?b?${Buffer.from(subject).toString("base64")}?=`])}`,
    `Date: ${1 + below(28)} ${pick(["Jan", "Feb", "Dec"])} 2024 ${10 + below(14)}:07:09 ${pick(["+0000", "-0830", "+1200"])}`,
    ...Array.from({ length: below(4) }, () => `X-Tag: ${several(WORDS, pick([" ", "\r\n "]))}`),
    "MIME-Version: 1.0",
  ];
  const multipart = `Content-Type: multipart/mixed; boundary=b\r\n\r\n--b\r\n${part()}\r\n--b\r\n${part()}\r\n--b--\r\n`;
  return `${header.join("\r\n")}\r\n${pick([part(), multipart])}`;
}

export function randomScript({ pick, below }: Random) {
  const list = (items: string[]) =>
    below(2) ? `"${pick(items)}"` : `["${pick(items)}", "${pick(items)}"]`;
  const editsHeader = below(2) === 0;
  const comparator = () => pick(["", "", ':comparator "i;octet"']);
  const relation = () => `"${pick(["gt", "ge", "lt", "le", "eq", "ne"])}"`;
  const numeric = ':comparator "i;ascii-numeric"';
  const match = (operands: string) =>
    pick([
      () => `${comparator()} :is ${operands} ${list(WORDS)}`,
      () => `${comparator()} :contains ${operands} ${list([...WORDS, ""])}`,
      () =>
        `${comparator()} :matches ${operands} ${list(["*", "*a*", "*a?", "* *", "*e", "*\\\\**", "*@*.???"])}`,
      () =>
        `${comparator()} :regex ${operands} ${list(["^([a-z])([a-z]*)", "([a-z]+) ([0-9]+)", "(sale|ab)$", "[[:digit:]]{2,}"])}`,
      () => `${pick(["", numeric])} :value ${relation()} ${operands} ${list(WORDS)}`,
      () => `${numeric} :count ${relation()} ${operands} "${below(4)}"`,
    ])();
  const addressPart = () => pick([":all", ":localpart", ":domain", ":user", ":detail"]);
  const simple = () =>
    pick([
      () => `header :index ${1 + below(2)} :contains "${pick(FIELDS)}" ${list(WORDS)}`,
      () => `header :index 1 :last :matches "${pick(FIELDS)}" "*"`,
      () => `header ${match(list(FIELDS))}`,
      () => `address ${addressPart()} ${match(list(["to", "from", "cc"]))}`,
      () => `envelope ${addressPart()} ${match(list(["to", "from"]))}`,
      () =>
        `string :comparator "i;ascii-casemap" ${pick([":is", ":contains", `:value ${relation()}`])} ${list(["${v}", "${1}", "${hex:61 62}"])} ${list(WORDS)}`,
      () =>
        `body ${pick([editsHeader ? ":text" : ":raw", ":text", ':content "text/plain"'])} :contains ${list(WORDS)}`,
      () =>
        `date ${pick([":originalzone", ':zone "+0530"'])} :matches "date" "${pick(DATE_PARTS)}" "*"`,
      () =>
        `header :mime :anychild ${pick([":type", ":subtype", ':param "name"'])} :matches "content-type" "*a*"`,
      () => `exists ${list(FIELDS)}`,
      () => `hasflag ${list(FLAGS)}`,
      () => `size ${pick([":over", ":under"])} ${200 + below(400)}`,
    ])();
  const condition = () =>
    pick([
      simple,
      simple,
      () => `not ${simple()}`,
      () => `${pick(["anyof", "allof"])} (${simple()}, ${simple()})`,
    ])();
  const modifier = () => pick(["", ":lower", ":upper :lowerfirst", ":length", ":quotewildcard"]);
  const edits = () => [
    `addheader ${pick(["", ":last"])} "X-Tag" "${pick(WORDS)}";`,
    `deleteheader ${pick(["", ":index 1"])} :contains "X-Tag" "${pick(WORDS)}";`,
  ];
  const command = () =>
    pick([
      `set ${modifier()} "v" "\${0}-\${2}";`,
      `${pick(["addflag", "setflag", "removeflag"])} ${list(FLAGS)};`,
      ...(editsHeader ? edits() : []),
      `redirect ${pick(["", ":copy"])} "r${below(3)}@example.com";`,
      'foreverypart { if header :mime :subtype "content-type" "plain" { extracttext :first 1 "v"; break; } }',
      "keep;",
    ]);
  // The name of the folder shows which rule held, and what its variables were.
  const rule = (_: unknown, index: number) =>
    `if ${condition()} { fileinto ${pick(["", ":copy"])} "${index} <\${1}> <\${v}>"; } else { ${command()} }`;
  return [`require ${JSON.stringify(EXTENSIONS)};`, ...Array.from({ length: 20 }, rule)].join("\n");
}
