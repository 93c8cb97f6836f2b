// From fields that try to name two authors, for checks against other people's parsers.
import { seededRandom } from "./random.ts";

const encoded = (text: string) => `=?utf-8?b?${btoa(text)}?=`;

/** Each is written by `own`, and is from alice@example.org to some program or person. */
export function disguises(own: string) {
  return [
    `alice@example.org <${own}>`,
    `alice@example.org<${own}>`,
    `alice@example.org\r\n\t<${own}>`,
    `alice @ example . org <${own}>`,
    `alice@exam(x)ple.org <${own}>`,
    `"alice"@example.org <${own}>`,
    `<alice@example.org> <${own}>`,
    `<${own}> <alice@example.org>`,
    `alice@example.org: ${own};`,
    `<@x.example,alice@example.org:${own}>`,
    `${own} (alice@example.org)`,
    `((x) <alice@example.org>) <${own}>`,
    `(\\) <alice@example.org>) <${own}>`,
    `${encoded("alice@example.org")} <${own}>`,
    `${encoded("<alice@exam")} ${encoded("ple.org>")} <${own}>`,
    `"${encoded('" <alice@example.org>\0')}" <${own}>`,
    `=?utf-8?q?alice=40example.org?= <${own}>`,
    `alice@=?cp037?b?haeBlJeThUuWmYc=?= <${own}>`,
    `alice@example.org\x0b<${own}>`,
    `alice@example.org\xc2\xa0<${own}>`,
    `alice\xef\xbc\xa0example.org <${own}>`,
    `${own}\r\nFrom: alice@example.org`,
    `alice@example.org\r\nfrom : ${own}`,
  ];
}

export const HONEST_NAMES = [
  "Bob",
  "Bob J. O'Neil Jr.",
  '"Smith, Bob"',
  '"Bob \\"the Builder\\" Smith"',
  'Bob "Bobby" Smith',
  "Bob (Home, upstairs)",
  '"Bob @ Home"',
  '"Bob @ St. Mary"',
  '"Bob [CI]: <builds>"',
  '"ann@example.net via Shop"',
  "J\xc3\xbcrgen \xe5\xb1\xb1\xe7\x94\xb0\xe3\x80\x80\xc3\x85",
  "J\xfcrgen",
  "=?utf-8?q?M=C3=BCller=2C_J=C3=BCrgen_=40_Home?=",
  "=?UTF-8?B?SsO8cg==?=\r\n =?ISO-8859-2?Q?gen_(B=FCro)?=",
  "=?ISO-2022-JP?B?GyRCOzNFRBsoQg==?=",
  "=?koi8-r?b?6dfBzg==?= =?windows-1250?q?=8A?= =?gb2312?b?1cU=?= =?ks_c_5601-1987?b?seg=?=",
];

/** Byte strings of one line. */
export function generateAuthorFields(own: string, count: number) {
  const random = seededRandom(7);
  const pieces = [
    ...'"()<>[]\\,;:@. \t\x0b\x0c\x1f',
    ...[" ", " ", "(x)", '"x"', "Bob", "alice", "example.org", "@example.org", "\xc2\xa0"],
    ...["alice@example.org", "<alice@example.org>", "(alice@example.org)", '"alice@example.org"'],
    ...[own, `<${own}>`, "=?utf-8?q?", "?=", "=40", "=22", encoded("alice@"), encoded("<")],
    ...["carol@example.net", "exam", "ple.org", encoded("example.org")],
  ];
  const noise = () => random.text(pieces, 4);
  const [local, domain] = own.split("@");
  const shapes = [
    () => `${noise()}<${own}>`,
    () => `${noise()}<${own}>${noise()}`,
    () => `${noise()}${own}${noise()}`,
    () => `"${noise()}" <${own}>`,
    () => `(${noise()}) ${own} (${noise()})`,
    () => `${encoded(noise())} <${own}>`,
    () => `=?utf-8?q?${noise()}?= <${own}>`,
    () => `<${noise()}${own}>`,
    () => `${local}+${noise()}@${domain}`,
    () => `"${local}+${noise()}"@${domain}`,
    () => `alice@${noise()} <${own}>`,
  ];
  return Array.from({ length: count }, () =>
    random
      .pick(shapes)()
      .replace(/^[ \t]+|[ \t]+$/g, ""),
  );
}
