// What the composer writes, as Python's `email` reads it.
import { expect, test } from "bun:test";
import {
  attachmentPart,
  composeMessage,
  messageBytes,
  multipart,
  textPart,
} from "../../src/message/compose.ts";
import { python } from "./support/programs.ts";

test.each([
  "Plain words",
  'Eve" <eve@example.net>, "x\\',
  "Boss: (a) <b>; c@d",
  "Hi\r\nBcc: eve@example.net",
  "Grüße, <eve@example.net>\r\n😀",
  "many words ".repeat(20).trim(),
])("%j stays text in a name, a subject, a file name and a body", async (text) => {
  const line = text.replace("\r\n", " ");
  const heading = {
    from: { address: "a@example.org" },
    to: [{ name: text, address: "b@example.org" }],
    subject: text,
  };
  const file = Buffer.of(0, 10, 13, 255);
  const parts = [textPart(text), attachmentPart("image/png", line, file)];
  const bytes = messageBytes(composeMessage(heading, multipart("mixed", parts)));
  const read = JSON.parse(await python("read_message.py", [], bytes.toString("latin1")));
  expect(read).toMatchObject({
    names: ["From", "To", "Subject", "MIME-Version", "Content-Type"],
    defects: [],
    subject: line,
    to: [[line, "b@example.org"]],
  });
  expect(read.parts[1]).toEqual(["image/png", line, file.toString("hex")]);
  const body = Buffer.from(read.parts[0][2], "hex").toString();
  expect(body.replaceAll("\r", "")).toBe(`${text.replaceAll("\r", "")}\n`);
});
