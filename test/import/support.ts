import { mkdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { scratchFolder } from "../support/folder.ts";
import { ImapClient } from "../support/imap.ts";
import { runPillarbox } from "../support/process.ts";
import { shareServer } from "../support/shared-server.ts";

export const ALICE = "alice@example.org";

/** Text is Latin-1. A name that ends in a slash is a directory. */
export function writeTree(top: string, files: Record<string, string | Uint8Array>) {
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(top, `${name}x`)), { recursive: true });
    if (name.endsWith("/")) continue;
    writeFileSync(
      join(top, name),
      typeof content === "string" ? Buffer.from(content, "latin1") : content,
    );
  }
  return top;
}

export const mail = (subject: string | number) => `Subject: ${subject}\n\nHello.\n`;

/** One server for a file. Each call gives it with a new user and folder, which the helpers here use. */
export function shareSite() {
  const next = shareServer();
  return async () => {
    const { server, user } = await next();
    const folder = scratchFolder();
    const { configPath, port } = server;
    return { configPath, port, user, folder, [Symbol.dispose]: () => folder[Symbol.dispose]() };
  };
}

/** `verb` is such as "import maildir". */
export function move(
  server: { configPath: string; user?: string },
  verb: string,
  path: string,
  { user = server.user ?? ALICE, flags = [] as string[] } = {},
) {
  return runPillarbox([...verb.split(" "), user, path, ...flags, "-c", server.configPath]);
}

/** What a client sees of a folder. `summary` has each message's UID, subject and flags. */
export async function look(server, folder = "INBOX", user = server.user ?? ALICE) {
  using client = await ImapClient.logIn(server, user);
  const opened = (await client.ok(`EXAMINE "${folder.replaceAll("\\", "\\\\")}"`)).join("\n");
  const fetched = await client.ok("UID FETCH 1:* (FLAGS INTERNALDATE RFC822.SIZE BODY.PEEK[])");
  const messages = fetched.map((response) => ({
    uid: Number(/UID (\d+)/.exec(response)[1]),
    flags: /FLAGS \((.*?)\)/
      .exec(response)[1]
      .split(" ")
      .filter((flag) => flag && flag !== "\\Recent")
      .sort(),
    date: Date.parse(/INTERNALDATE "(.*?)"/.exec(response)[1]),
    size: Number(/RFC822.SIZE (\d+)/.exec(response)[1]),
    text: /\{\d+\}\r\n(.*)\)$/s.exec(response)?.[1] ?? "",
  }));
  return {
    uidValidity: Number(/UIDVALIDITY (\d+)/.exec(opened)[1]),
    uidNext: Number(/UIDNEXT (\d+)/.exec(opened)[1]),
    messages,
    summary: messages.map(({ uid, text, flags }) =>
      [uid, /Subject: (.*)/.exec(text)?.[1], ...flags].join(" "),
    ),
  };
}

export async function listNames(server, command = "LIST", user = server.user ?? ALICE) {
  using client = await ImapClient.logIn(server, user);
  const lines = (await client.ok(`${command} "" *`)).filter(
    (line) => !/Noselect|NonExistent/i.test(line),
  );
  return lines.map((line) => line.replace(/^.*?"\/" "?|"$/g, "").replaceAll("\\\\", "\\")).sort();
}
