import { expect, test } from "bun:test";
import { deriveKeys, MAX_THREAD_KEYS } from "../../src/message/keys.ts";
import { MimeParser } from "../../src/message/mime.ts";
import { seededRandom } from "../support/random.ts";

function keysOf(header: string) {
  const parser = new MimeParser();
  parser.write(Buffer.from(`${header}\r\n\r\n`));
  return deriveKeys(parser.end().envelope);
}

// These are stored. If one must change, so must the format: see docs/develop/store-format.md.
test("the keys of a message stay as they are", () => {
  const header = [
    "Date: Mon, 2 Mar 2020 00:30:00 +0100",
    "From: =?utf-8?q?J=C3=BCrgen?= <j@example.net>",
    "To: friends: a@example.org;",
    "Subject: Re: [club] Straße",
    "Message-ID: <3@example.net>",
    "References: <1@example.net> <2@example.net>",
  ];
  expect(keysOf(header.join("\r\n"))).toMatchInlineSnapshot(`
    {
      "keys": {
        "baseSubject": "STRASSE",
        "bcc": null,
        "cc": null,
        "ccLocal": "",
        "from": "JÜRGEN <J@EXAMPLE.NET>",
        "fromLocal": "J",
        "fromName": "JÜRGEN",
        "isReply": 1,
        "messageId": "9boc614lj",
        "references": "19fz5zdj8g 29b9kzjwhb",
        "sentAt": 1583105400000,
        "sentDay": 1583107200000,
        "subject": "RE: [CLUB] STRASSE",
        "to": "FRIENDS: <A@EXAMPLE.ORG>;",
        "toLocal": "FRIENDS",
        "toName": "FRIENDS",
      },
      "threadKeys": {
        "all": [
          253740223158337,
          133753965912485,
          247813658712339,
        ],
        "own": 253740223158337,
        "root": 133753965912485,
      },
    }
  `);
});

test("whatever a header holds, its keys are short and well-formed", () => {
  const random = seededRandom();
  const pieces = [
    "Re: ",
    "ﷺ".repeat(40),
    "😀".repeat(99),
    "<a@b> ".repeat(99),
    "x",
    '"',
    ",",
    "\0",
  ];
  const names = ["Date", "Subject", "From", "To", "Cc", "Bcc", "Message-ID", "References"];
  for (let round = 0; round < 100; round++) {
    const fields = names.map((name) => `${name}: ${random.text(pieces, 12)}`);
    const { keys, threadKeys } = keysOf(fields.join("\r\n"));
    expect(threadKeys.all.length).toBeLessThanOrEqual(MAX_THREAD_KEYS);
    for (const [name, value] of Object.entries(keys)) {
      if (typeof value !== "string") continue;
      expect(value.length, name).toBeLessThanOrEqual(name === "references" ? 1100 : 400);
      expect(value.isWellFormed(), name).toBe(true);
    }
  }
});
