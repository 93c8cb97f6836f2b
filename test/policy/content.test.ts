import { expect, test } from "bun:test";
import { parseHeader } from "../../src/message/header.ts";
import { BodyPieces } from "../../src/policy/content-checks.ts";
import { KEY_RECORD, letter, policy, sign } from "../authenticity/support.ts";
import { readMailbox } from "../support/mailbox.ts";
import { seededRandom } from "../support/random.ts";
import { startGate } from "./support.ts";

const TOML = '[policy]\nheader_checks = "pcre:header"\nbody_checks = "regexp:body"';
const FILES = {
  header: `/^Content-\\S+:.*name="?(\\w+\\.exe)/ REJECT No programs: $1
/^Subject:.*später/ REJECT 4.7.0 Later\n/^X-Secret:/ IGNORE\n/^X-Old: (.*)/ REPLACE X-New: $1
/^X-Tag:/ PREPEND X-Tagged: yes\n/^X-Trusted:/ PASS\n/^X-Bad:/ REPLACE no field\n`,
  body: "/^lottery$/ REJECT\n/^drop me/ STRIP\n/^darn/ REPLACE ----\n/^junk/ DISCARD\n",
};

const crlf = (text: string) => text.replaceAll("\n", "\r\n");

function multipart(...parts: string[]) {
  const header = 'Content-Type: multipart/mixed;\n boundary="b"\n\n';
  return `${header}${parts.map((part) => `--b\n${part}\n`).join("")}--b--\n`;
}

test("rules refuse by a field, by a field of a part however late, and by a line", async () => {
  await using gate = await startGate(TOML, FILES);
  const send = (text: string) => gate.send({ content: crlf(text) });
  const program = 'Content-Type: application/octet-stream;\n\tname="run.exe"\n\nAAAA';
  const long = `\n${"filler\n".repeat(30_000)}`;
  expect(await send(multipart(long, program))).toBe("550 5.7.1 No programs: run.exe");
  expect(await send(multipart(`Content-Type: message/rfc822\n\n${program}`))).toStartWith("550");
  expect(await send(Buffer.from("Subject: später\n\n").toString("latin1"))).toBe("451 4.7.0 Later");
  expect(await send("A: b\n\nlottery\n")).toBe("550 5.7.1 Message content rejected");
  expect(await send("X-Bad: b\n\n")).toStartWith("451 4.3.5");
  expect(await send("A: b\n\njunk\n")).toStartWith("250");
  expect(await readMailbox(gate.server)).toEqual([]);

  expect(await send(`A: b\n\n${program}\n`)).toStartWith("250");
  expect(await send("X-Trusted: b\n\nlottery\n")).toStartWith("250");
});

test("rules edit fields and lines, and leave every other byte", async () => {
  await using gate = await startGate(TOML, FILES);
  const rest = `\xff\xfe${"x".repeat(5000)}\n`;
  await gate.send({
    content: crlf(`X-Secret: a\n b\nX-Old: c\nX-Tag: d\n\ndrop me\ndarn\n${rest}`),
  });
  const [message] = await readMailbox(gate.server);
  expect(message).toEndWith(crlf(`\nX-New: c\nX-Tagged: yes\nX-Tag: d\n\n----\n${rest}`));
  expect(message).not.toContain("X-Secret");
});

test("a signature is checked before a rule edits the body", async () => {
  const zone = { ...policy("p=reject"), "s._domainkey.bank.example": KEY_RECORD };
  await using gate = await startGate(TOML, FILES, zone);
  const rest = "filler\r\n".repeat(40_000);
  const content = await sign(letter("ceo@bank.example", `darn\r\n${rest}`));
  expect(await gate.send({ content })).toStartWith("250");
  const [message] = await readMailbox(gate.server);
  expect(message).toContain("dkim=pass");
  expect(message.endsWith(`\r\n\r\n----\r\n${rest}`)).toBe(true);
});

test("the pieces of a body are all of it, wherever its chunks end", () => {
  const random = seededRandom(3);
  const header = parseHeader("Content-Type: multipart/mixed; boundary=b\r\n");
  const words = [
    "--b\r\n",
    "--b--",
    "\r\n",
    "\r\n",
    "A: b",
    " c",
    "x".repeat(1023),
    "y".repeat(2047),
  ];
  const cut = (chunks: Buffer[]) => {
    const pieces = new BodyPieces(header);
    const early = chunks.flatMap((chunk) => [...pieces.push(chunk, false)]);
    return [...early, ...pieces.push(Buffer.alloc(0), true)];
  };
  for (let round = 0; round < 300; round++) {
    const body = `\r\n${random.text([...words, "Content-Type: message/rfc822\r\n"], 25)}`;
    const whole = cut([Buffer.from(body)]);
    expect(whole.map(({ raw }) => raw).join("")).toBe(body);
    expect(cut(random.split(Buffer.from(body), round % 30 ? 700 : 1))).toEqual(whole);
  }
});

test("each rule of an inline table acts, though they share a name", async () => {
  await using gate = await startGate(
    `policy.header_checks =
    "regexp:{ {/^A:/ BCC alice+a@example.org}, {/^B:/ BCC bob@example.org} }"`.replace("\n", ""),
  );
  await gate.send({ content: crlf("A: 1\nB: 2\n\n") });
  expect(await readMailbox(gate.server, { user: "bob@example.org" })).toHaveLength(1);
});

test("a message of countless fields to drop is refused", async () => {
  await using gate = await startGate(TOML, FILES);
  const content = crlf(multipart("X-Secret:\n".repeat(50_001)));
  expect(await gate.send({ content })).toStartWith("552 5.3.4");
});
