import { PASSWORD } from "../support/config.ts";
import { Wire } from "../support/wire.ts";

/** Enough of an IMAP client to measure with. It does not read literals. */
export async function openImap(port: number, user: string) {
  const wire = await Wire.connect(port);
  async function command(text: string) {
    wire.write(`a ${text}\r\n`);
    const lines = [await wire.line()];
    while (!lines.at(-1).startsWith("a ")) lines.push(await wire.line());
    if (!lines.at(-1).startsWith("a OK")) throw new Error(`IMAP said: ${lines.at(-1)}`);
    return lines.join("\n");
  }

  await command(`LOGIN ${user} "${PASSWORD}"`);
  return {
    command,
    inboxSize: async () => Number(/\* (\d+) EXISTS/.exec(await command("EXAMINE INBOX"))[1]),
    [Symbol.dispose]: () => wire[Symbol.dispose](),
  };
}
