import { afterAll, beforeAll, describe, expect, test } from "bun:test";
import { PASSWORD } from "../support/config.ts";
import { readMailbox } from "../support/mailbox.ts";
import { startPillarbox } from "./support/pillarbox.ts";
import { python, run } from "./support/programs.ts";

describe("swaks", () => {
  let server: Awaited<ReturnType<typeof startPillarbox>>;
  beforeAll(async () => {
    server = await startPillarbox();
  });
  afterAll(() => server[Symbol.asyncDispose]());

  const swaks = (listener: string, options: string[]) =>
    run([
      ...["swaks", "--server", `127.0.0.1:${server.port(listener)}`, "--helo", "client.test"],
      ...["--from", listener === "smtp" ? "bob@example.net" : "bob@example.org"],
      ...["--to", "alice@example.org", ...options],
    ]);
  const login = (mechanism: string, password = PASSWORD) => [
    ...["--auth", mechanism, "--auth-user", "bob@example.org", "--auth-password", password],
  ];

  test.each([
    ["smtp", "SMTP", ["--protocol", "SMTP"]],
    ["smtp", "ESMTP", ["--pipeline"]],
    ["smtp", "ESMTPS", ["--tls"]],
    ["submission", "ESMTPSA", ["--tls", ...login("PLAIN")]],
    ["submissions", "ESMTPSA", ["--tls-on-connect", ...login("LOGIN")]],
  ])("delivers on %s with %s", async (listener, protocol, options) => {
    const body = `.sent on ${listener} with ${protocol}`;
    await swaks(listener, [...options, "--body", body]);
    const message = (await readMailbox(server)).at(-1);
    expect(message).toContain(`(Pillarbox) with ${protocol} id`);
    expect(message).toContain(`\r\n\r\n${body}\r\n`);
  });

  test.each([
    ["an unknown recipient", "smtp", ["--to", "nobody@example.org"], "550 5.1.1"],
    ["relaying", "smtp", ["--to", "carol@example.net"], "554 5.7.1"],
    ["a wrong password", "submission", ["--tls", ...login("PLAIN", "wrong")], "535 5.7.8"],
  ])("is refused for %s", async (_, listener, options, reply) => {
    await expect(swaks(listener, options)).rejects.toThrow(reply);
  });
});

test("Python's smtplib and imaplib send, read and file a message over verified TLS", async () => {
  await using server = await startPillarbox();
  const ports = [server.port("submission"), server.port("imap")];
  expect(JSON.parse(await python("clients.py", [server.ca, PASSWORD, ...ports]))).toEqual({
    subject: "Grüße",
    text: ".a line that starts with a dot",
    attachmentIntact: true,
    inboxSize: 0,
    seen: "1",
    flagged: "2",
  });
});
