// Something for each transport to deliver to.
import { chmodSync, existsSync, readdirSync, readFileSync } from "node:fs";
import { scratchFolder } from "../support/folder.ts";
import { startMx } from "../support/mx.ts";
import { startTestServer } from "../support/server.ts";

export const SECRET = "a secret of some length";

/** A folder that commands can write in, whichever user they run as. */
export function openFolder() {
  const folder = scratchFolder();
  chmodSync(folder.path, 0o777);
  const read = (...names: string[]) => readFileSync(folder.join(...names), "latin1");
  const readAll = (...names: string[]) =>
    existsSync(folder.join(...names))
      ? readdirSync(folder.join(...names)).map((name) => read(...names, name))
      : [];
  return { ...folder, read, readAll };
}

/** Sends all mail for desk.example to the transport `desk`, which has these settings. */
export function deskConfig(settings: string) {
  return `[routing]
relay_domains = ["desk.example"]
transport_maps = ["inline:{desk.example=desk:}"]
[transports.desk]
${settings}`;
}

export function startDesk(settings: string) {
  return startTestServer(deskConfig(settings));
}

export function shellPipe(script: string, ...parameters: string[]) {
  const command = JSON.stringify([
    "/bin/sh",
    "-c",
    script.split("$").join("$$"),
    "sh",
    ...parameters,
  ]);
  return `type = "pipe"\nuser = "nobody"\ncommand = ${command}\n`;
}

export function startWebhook(
  answer: (request: Request) => Response | Promise<Response> = () => new Response(),
) {
  const requests: { headers: Headers; body: Buffer }[] = [];
  const server = Bun.serve({
    hostname: "127.0.0.1",
    port: 0,
    async fetch(request) {
      requests.push({ headers: request.headers, body: Buffer.from(await request.arrayBuffer()) });
      return answer(request);
    },
  });
  return {
    requests,
    settings: `type = "webhook"\nurl = "${server.url}"\nsecret = "${SECRET}"\n`,
    [Symbol.dispose]: () => void server.stop(true),
  };
}

/** The mock MX, made to speak LMTP. `final` gives the reply to the data for each recipient. */
export async function startLmtp(final = (_rcpt: string): string | undefined => "250 2.0.0 Saved") {
  let rcpts: string[] = [];
  const mx = await startMx({
    script(command, { socket }) {
      if (command.startsWith("LHLO")) return "250-store\r\n250 PIPELINING";
      if (command.startsWith("MAIL")) rcpts = [];
      if (command.startsWith("RCPT")) rcpts.push(command);
      if (command !== ".") return undefined;
      const replies = rcpts.map(final);
      if (replies.includes(undefined)) setImmediate(() => socket.end());
      return replies.filter(Boolean).join("\r\n");
    },
  });
  return Object.assign(mx, { settings: `type = "lmtp"\nnext_hop = "inet:127.0.0.1:${mx.port}"\n` });
}
