import { expect, test } from "bun:test";
import { createToken } from "../../src/http/tokens.ts";
import { disguises, HONEST_NAMES } from "../support/author-fields.ts";
import { request } from "../support/http.ts";
import { readMailbox, waitForMail } from "../support/mailbox.ts";
import { runPillarbox } from "../support/process.ts";
import { startTestServer } from "../support/server.ts";
import { sendMail } from "../support/smtp.ts";

const user = "bob@example.org";
const FIELDS = ["From", "Sender", "Resent-From", "Resent-Sender"];

function letter(name: string, value: string) {
  return `${name === "From" ? "" : `From: ${user}\r\n`}${name}: ${value}\r\n\r\nHi\r\n`;
}

test.each(FIELDS)("a user's %s cannot be read as someone else", async (name) => {
  await using server = await startTestServer();
  for (const value of [
    ...disguises(user),
    "alice@example.org",
    `"alice@example.org" <${user}>`,
    `ann@example.net <${user}>`,
    `ann@localhost <${user}>`,
    `"bob+ alice"@example.org`,
    `bob+(x)alice@example.org`,
    `bob+=?utf-8?q?x?=@example.org`,
    `=?cp037?b?gZOJg4V8haeBlJeThUuWmYc=?= <${user}>`,
    `\xe2\x80\xaegro.elpmaxe <${user}>`,
    `${user}\r\nSender: ${user}\r\nSender: ${user}`,
    Array.from({ length: 21 }, (_, n) => `bob+${n}@example.org`).join(", "),
  ]) {
    const reply = await sendMail(server.port("submission"), { user, content: letter(name, value) });
    expect([value, reply]).toEqual([value, expect.stringMatching(/^550 5\.(6\.0|7\.1)/)]);
  }
  expect(await readMailbox(server)).toEqual([]);
});

test.each(FIELDS)("honest names in %s pass unchanged", async (name) => {
  await using server = await startTestServer();
  const own = [user, "BOB@Example.org", `"${user}"`, `"'${user}'"`, `"Bob (${user})"`];
  const values = [...HONEST_NAMES, ...own].map((one) => `${one} <${user}>`);
  for (const value of [...values, `${user} (Bob Smith)`, `${user}, <bob+x@example.org>`]) {
    const content = letter(name, value);
    const reply = await sendMail(server.port("submission"), { user, content });
    expect([value, reply]).toEqual([value, expect.stringMatching(/^250/)]);
  }
});

test("the send API has the same rule, for a draft and for a whole message", async () => {
  await using server = await startTestServer();
  const token = await createToken(server.store, { name: "t", scope: "send", account: user });
  const post = async (query: string, type: string, body: string) => {
    const headers = { authorization: `Bearer ${token}`, "content-type": type };
    return (await request(server, `/api/v1/messages${query}`, { method: "POST", headers, body }))
      .status;
  };
  const both = async (from: string) => [
    await post("", "application/json", JSON.stringify({ from, to: user })),
    await post(`?to=${user}`, "message/rfc822", letter("From", from)),
  ];
  expect(await both(`alice@example.org <${user}>`)).toEqual([403, 403]);
  expect(await both(`"Jürgen alice@example.org" <${user}>`)).toEqual([403, 403]);
  expect(await both(`"Müller, Bob" <${user}>`)).toEqual([200, 200]);
});

test("a trusted network may send as anyone, but not as two people at once", async () => {
  await using server = await startTestServer('smtp.trusted_networks = ["127.0.0.1"]');
  const send = (value: string) => sendMail(server.port("smtp"), { content: letter("From", value) });
  expect(await send(`alice@example.org <${user}>`)).toStartWith("550 5.6.0");
  expect(await send(`${user}\r\nFrom: alice@example.org`)).toStartWith("550 5.6.0");
  for (const value of [
    `${user} <${user}>`,
    `"alice@example.org via Wiki" <wiki@example.org>`,
    `Jenkins [CI] <${user}>`,
    "ann@example.net <carol@example.net>",
  ]) {
    expect([value, await send(value)]).toEqual([value, expect.stringMatching(/^250/)]);
  }
});

test("sendmail gives such a message back to its sender", async () => {
  await using server = await startTestServer();
  const input = `From: alice@example.org <${user}>\n\nHi\n`;
  const flags = ["-C", server.configPath, "-f", user, "alice@example.org"];
  await runPillarbox(["sendmail", ...flags], { input });
  const [notice] = await waitForMail(server, 1, { user });
  expect(notice).toContain("5.6.0");
  expect(await readMailbox(server)).toEqual([]);
});
