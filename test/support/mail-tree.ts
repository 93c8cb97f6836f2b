// A user's mail on any IMAP server, for comparing two of them.
import { type ImapClient, lines, literal } from "./imap.ts";

/** Its subject is `name`, and its size depends on it. */
export function mail(name: string) {
  return lines(`Subject: ${name}`, "", "x".repeat(Bun.hash.crc32(name) % 300));
}

export async function add(client: ImapClient, folder: string, ...names: string[]) {
  for (const name of names) await client.ok(`APPEND "${folder}" ${literal(mail(name))}`);
}

/** Leaves the folder open. */
export async function listMail(client: ImapClient, folder: string, verb = "EXAMINE") {
  await client.ok(`${verb} "${folder}"`);
  const responses = await client.ok("UID FETCH 1:* (FLAGS INTERNALDATE BODY.PEEK[])");
  return responses
    .filter((response) => response.includes("BODY[]"))
    .map((response) => ({
      uid: Number(/UID (\d+)/.exec(response)?.[1]),
      name: /Subject: (\S+)/.exec(response)?.[1] ?? "",
      flags: (/FLAGS \(([^)]*)/.exec(response)?.[1] ?? "")
        .split(" ")
        .filter((flag) => flag && flag !== "\\Recent"),
      date: /INTERNALDATE "([^"]*)/.exec(response)?.[1],
      text: response.slice(response.indexOf("}\r\n") + 3, -1),
    }));
}

export async function listFolders(client: ImapClient) {
  const responses = await client.ok('LIST "" "*"');
  return responses
    .filter((line) => line.startsWith("* LIST") && !/\\Noselect|\\NonExistent/i.test(line))
    .map((line) => line.replace(/^.*?\) "." /, "").replaceAll('"', ""))
    .sort();
}

/** For each folder, each message's subject and flags. */
export async function readTree(client: ImapClient) {
  const tree: Record<string, string[]> = {};
  for (const folder of await listFolders(client)) {
    const messages = await listMail(client, folder);
    tree[folder] = messages.map(({ name, flags }) => [name, ...flags.sort()].join(" ")).sort();
  }
  await client.send("UNSELECT");
  return tree;
}

/** Runs each command with `#` as the UID of the message that has this subject. */
export async function onMail(
  client: ImapClient,
  folder: string,
  name: string,
  ...commands: string[]
) {
  const uid = (await listMail(client, folder, "SELECT")).find((one) => one.name === name)?.uid;
  for (const command of commands) await client.ok(`UID ${command.replace("#", String(uid))}`);
  await client.ok("UNSELECT");
}

export function expunge(client: ImapClient, folder: string, name: string) {
  return onMail(client, folder, name, "STORE # +FLAGS (\\Deleted)", "EXPUNGE #");
}
