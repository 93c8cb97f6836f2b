// One way to log in, for each protocol that has logins.
import net from "node:net";
import { PASSWORD } from "./config.ts";
import { plainResponse } from "./smtp.ts";
import { Wire } from "./wire.ts";

export const PROTOCOLS = ["imap", "pop3", "managesieve", "submission"];
export const LOGIN_LISTENERS = 'listen.pop3 = "127.0.0.1:0"\nlisten.managesieve = "127.0.0.1:0"\n';

/** The last line of a reply. */
const FINAL = /^(?:a |\* OK|\+OK|-ERR|OK|NO|BYE|\d{3} )/;

/** With `staysOpen`, the client does not hang up when the server does. */
export async function tryLogin(
  server: { port(listener: string): number },
  protocol: string,
  user: string,
  { password = PASSWORD, staysOpen = false } = {},
) {
  const port = server.port(protocol);
  const wire = new Wire(net.connect({ host: "127.0.0.1", port, allowHalfOpen: staysOpen }));
  const ask = async (command?: string) => {
    if (command) wire.write(`${command}\r\n`);
    for (;;) {
      const line = await wire.line();
      if (FINAL.test(line)) return line;
    }
  };
  const logIn = (name: string) => {
    const plain = plainResponse(name, password);
    const commands = {
      imap: `a AUTHENTICATE PLAIN ${plain}`,
      managesieve: `AUTHENTICATE "PLAIN" "${plain}"`,
    };
    return ask(commands[protocol] ?? `AUTH PLAIN ${plain}`);
  };
  await ask();
  if (protocol === "submission") await ask("EHLO client.example.net");
  const reply = await logIn(user);
  const isIn = /^(?:a OK|\+OK|OK|235)/.test(reply);
  return { wire, reply, isIn, logIn, [Symbol.dispose]: () => wire[Symbol.dispose]() };
}
