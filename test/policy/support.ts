import { startDns, type Zone } from "../support/dns.ts";
import { startTestServer } from "../support/server.ts";
import { sendMail } from "../support/smtp.ts";

/** A server with a DNS zone of its own, for `await using`. */
export async function startGate(toml: string, files: Record<string, string> = {}, zone: Zone = {}) {
  await using stack = new AsyncDisposableStack();
  const dns = stack.use(await startDns(zone));
  const server = stack.use(await startTestServer(`${toml}\n${dns.toml}`, files));
  const running = stack.move();
  return {
    server,
    dns,
    send: (mail: Parameters<typeof sendMail>[1] = {}) =>
      sendMail(server.port(mail.user ? "submissions" : "smtp"), { tls: !!mail.user, ...mail }),
    [Symbol.asyncDispose]: () => running.disposeAsync(),
  };
}

/** A policy service on loopback, for `using`. `answer` gives the action, or nothing for silence. */
export function startPolicyService(
  answer: (request: Record<string, string>) => string | undefined,
) {
  const requests: Record<string, string>[] = [];
  const listener = Bun.listen<string>({
    hostname: "127.0.0.1",
    port: 0,
    socket: {
      data(socket, chunk) {
        socket.data = (socket.data ?? "") + chunk;
        if (!socket.data.endsWith("\n\n")) return;
        const lines = socket.data.trimEnd().split("\n");
        socket.data = "";
        const request = Object.fromEntries(lines.map((line) => line.split(/=(.*)/s, 2)));
        requests.push(request);
        const action = answer(request);
        if (action) socket.write(`action=${action}\n\n`);
      },
    },
  });
  const address = `inet:127.0.0.1:${listener.port}`;
  return { requests, address, [Symbol.dispose]: () => listener.stop(true) };
}
