import { PASSWORD } from "./config.ts";
import { eventually } from "./wait.ts";
import { utf8, Wire } from "./wire.ts";

interface Where {
  user?: string;
  folder?: string;
}

interface Ports {
  port(listener: string): number;
}

/** Every message of a folder, read over IMAP, as Latin-1 text. */
export async function readMailbox(
  server: Ports,
  { user = "alice@example.org", folder = "INBOX" }: Where = {},
) {
  using wire = await Wire.connect(server.port("imap"));
  const name = utf8(user);
  wire.write(`a LOGIN {${name.length}+}\r\n${name} "${PASSWORD}"\r\nb EXAMINE "${folder}"\r\n`);
  wire.write("c UID FETCH 1:* BODY.PEEK[]\r\n");
  const messages: string[] = [];
  for (;;) {
    const line = await wire.line();
    if (/^[abc] (NO|BAD)/.test(line)) throw new Error(line);
    if (line.startsWith("c OK")) return messages;
    const size = /\{(\d+)\}$/.exec(line)?.[1];
    if (size) messages.push(await wire.bytes(Number(size)));
  }
}

/** Waits until the folder holds at least `count` messages, and returns them all. */
export function waitForMail(server: Ports, count = 1, where: Where = {}) {
  return eventually(
    async () => {
      const messages = await readMailbox(server, where);
      return messages.length >= count && messages;
    },
    `${count} messages in ${JSON.stringify(where)}`,
  );
}
