import { expect, test } from "bun:test";
import { parseMailboxes } from "../../src/message/address-list.ts";
import {
  composeMessage,
  messageBytes,
  multipart,
  streamMessage,
  textPart,
  verbatimPart,
} from "../../src/message/compose.ts";
import { firstValue, parseHeader } from "../../src/message/header.ts";
import { seededRandom } from "../support/random.ts";

const own = { address: "a@example.org" };

test("no text adds a field or a mailbox, or makes a line that a server may refuse", () => {
  const random = seededRandom(1);
  const pieces = [...'\r\n\0\t "\\<>,:;()ä', "\r\n", "Bcc: e@x.example", "=?", "x".repeat(400)];
  for (let round = 0; round < 1000; round++) {
    const text = random.text(pieces, 12);
    const heading = { from: own, to: [{ ...own, name: text }], subject: text };
    const message = messageBytes(composeMessage(heading, textPart(text))).toString("latin1");
    expect(message).toMatch(/^(?:[\t -~]{0,998}\r\n)+$/);
    const fields = parseHeader(message.slice(0, message.indexOf("\r\n\r\n") + 2));
    const names = fields.map(({ name }) => name).filter((name) => !name.startsWith("content-"));
    expect(names).toEqual(["from", "to", "subject", "mime-version"]);
    const to = parseMailboxes(firstValue(fields, "to"));
    expect(to.map(({ local, domain }) => `${local}@${domain}`)).toEqual([own.address]);
  }
});

test("a part streams unchanged after the header, and marks those around it as 8bit", async () => {
  const bytes = Buffer.from("A: \xe9\r\n\r\n\xff\r\n", "latin1");
  const inner = verbatimPart("message/rfc822", [ReadableStream.from([bytes])], true);
  const content = multipart("mixed", [textPart("a"), inner]);
  const chunks = await Array.fromAsync(
    streamMessage(composeMessage({ from: own, to: [own], subject: "s" }, content)),
  );
  expect(chunks[0].toString()).toEndWith('"\r\nContent-Transfer-Encoding: 8bit\r\n');
  expect(chunks).toContain(bytes);
});
