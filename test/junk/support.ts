import { expect } from "bun:test";
import { type ImapClient, lines } from "../support/imap.ts";
import { readMailbox } from "../support/mailbox.ts";
import type { TestServer } from "../support/server.ts";
import { type Mail, sendMail } from "../support/smtp.ts";
import { eventually } from "../support/wait.ts";

export const PILLS = "cheap pills winner claim your prize money casino bonus offer";
export const MINUTES = "minutes from tuesday meeting agenda budget review garden committee";

export function letter(text: string, from = "sender@example.net") {
  return lines(`From: <${from}>`, `Subject: ${crypto.randomUUID()}`, "", text);
}

export function learned(server: TestServer) {
  return eventually(async () => (await server.store.read("listDueLessons", 0)).length === 0);
}

/** Adds messages to one folder and moves all that it holds to another. */
export async function move(client: ImapClient, from: string, to: string, text = "", count = 0) {
  await client.append(from, ...Array.from({ length: count }, () => letter(text)));
  await client.ok(`SELECT "${from}"`);
  await client.ok(`MOVE 1:* "${to}"`);
}

export async function train(server: TestServer, client: ImapClient) {
  await move(client, "Junk", "Archive", MINUTES, 20);
  await move(client, "INBOX", "Junk", PILLS, 20);
  await learned(server);
}

/** How many messages of each kind the user's filter has learned. */
export async function lessons(server: TestServer, name = "alice@example.org") {
  await learned(server);
  const query = { accounts: [{ name, wantsTokens: true }], tokens: [] };
  const [{ knowledge }] = await server.store.read("readJunkEvidence", query);
  return { junk: knowledge.messages[0], good: knowledge.messages[1] };
}

/** The folder that a message is in, and its score fields. */
export async function find(server: TestServer, content: string, user = "alice@example.org") {
  const subject = /^Subject: .*/m.exec(content)[0];
  for (const folder of ["INBOX", "Junk"]) {
    const all = await readMailbox(server, { user, folder });
    const found = all.find((message) => message.includes(subject));
    if (found) return [folder, ...(found.match(/(?<=^X-Junk-Score ?: ).*/gim) ?? [])].join(": ");
  }
  return "nowhere";
}

export async function deliver(server: TestServer, content: string, mail: Mail & object = {}) {
  expect(await sendMail(server.port("smtp"), { content, ...mail })).toStartWith("250");
  return find(server, content);
}
