import { expect, test } from "bun:test";
import { connect } from "node:net";
import { createToken } from "../../src/http/tokens.ts";
import { readMailbox } from "../support/mailbox.ts";
import { startTestServer } from "../support/server.ts";

/** Sends the text, closes its side, and reads what comes. */
async function sayAndEnd(port: number, text: string) {
  const socket = connect({ host: "127.0.0.1", port, allowHalfOpen: true });
  let answer = "";
  socket.on("data", (chunk) => (answer += chunk)).on("error", () => {});
  await new Promise((resolve) => socket.end(text).once("close", resolve));
  return answer;
}

test("a bare health check is answered, also after the client has closed its side", async () => {
  await using server = await startTestServer();
  for (const rest of ["HTTP/1.0", "HTTP/1.1\r\nHost: mail.example.org"]) {
    const answer = await sayAndEnd(server.port("http"), `GET /health ${rest}\r\n\r\n`);
    expect(answer).toMatch(/^HTTP\/1.. 200 .*"status":"ok"/s);
  }
});

test("a message whose upload is cut short is not sent", async () => {
  const timeouts = { headerMs: 10_000, lastAnswerMs: 500 };
  await using server = await startTestServer("", {}, { timeouts });
  const token = await createToken(server.store, {
    name: "shop",
    scope: "send",
    account: "alice@example.org",
  });
  const head = [
    "POST /api/v1/messages?to=alice@example.org HTTP/1.1",
    "Host: localhost",
    `Authorization: Bearer ${token}`,
    "Content-Type: message/rfc822",
  ].join("\r\n");
  const rests = [
    "Content-Length: 999\r\n\r\nSubject: Half\r\n\r\n",
    "Transfer-Encoding: chunked\r\n\r\n8\r\nA: b\r\n\r\n\r\n",
  ];
  const answers = await Promise.all(
    rests.map((rest) => sayAndEnd(server.port("http"), `${head}\r\n${rest}`)),
  );
  expect(answers.join("")).not.toContain("queue_id");
  expect(await readMailbox(server)).toEqual([]);
});
