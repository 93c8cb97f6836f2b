// What each kind of listener speaks.

import type { ListenerName } from "../config/sections/listen.ts";
import { createHttpApp, type HttpDependencies } from "../http/app.ts";
import { createHttpsService, type Handler, HTTP_OPTIONS } from "../http/https.ts";
import { createImapService } from "../imap/service.ts";
import { createManageSieveService } from "../managesieve/service.ts";
import { plainIp } from "../message/ip.ts";
import type { Connection } from "../net/connection.ts";
import { bindHost, type ListenAddress, type ListeningSocket, listen } from "../net/listen.ts";
import { createPop3Service } from "../pop3/service.ts";
import { createSocketmapService } from "../routing/socketmap.ts";
import { createSmtpService } from "../smtp/service.ts";
import type { Listener } from "./listeners.ts";
import type { Parts } from "./parts.ts";
import type { Protocol, Visits } from "./visits.ts";

/** What takes a listener's visitors. It can be made after the ports are bound. */
export interface Reception {
  readonly handle: Handler;
  readonly visits: Visits;
  readonly protocols: Record<Exclude<ListenerName, "http" | "https">, Protocol>;
}

type Admit = (connection: Connection, protocol: Protocol | undefined) => void;

function listenForHttp(handle: Handler, { host, port }: ListenAddress): ListeningSocket {
  const server = bindHost(host, (hostname) =>
    Bun.serve({
      ...HTTP_OPTIONS,
      hostname,
      port,
      // Or a second server could share the port and answer in our place.
      reusePort: false,
      fetch: (request, self) =>
        handle(request, { ip: plainIp(self.requestIP(request)?.address ?? ""), secure: false }),
    }),
  );
  return { address: { host, port: server.port ?? port }, stop: () => void server.stop() };
}

function listenForHttps(handle: Handler, listener: Listener, admit: Admit): ListeningSocket {
  using undo = new DisposableStack();
  const protocol = { service: undo.use(createHttpsService(handle)), implicitTls: true };
  const socket = listen(listener.wanted, (connection) => admit(connection, protocol));
  undo.defer(() => socket.stop());
  const open = undo.move();
  return { address: socket.address, stop: () => open.dispose() };
}

export function createReception(parts: Parts & HttpDependencies, visits: Visits): Reception {
  const app = createHttpApp(parts);
  const submission = createSmtpService(parts, "submission");
  const imap = createImapService(parts);
  const pop3 = createPop3Service(parts);
  const protocols: Reception["protocols"] = {
    smtp: { service: createSmtpService(parts, "mx"), implicitTls: false },
    submission: { service: submission, implicitTls: false },
    submissions: { service: submission, implicitTls: true },
    lmtp: { service: createSmtpService(parts, "lmtp"), implicitTls: false },
    imap: { service: imap, implicitTls: false },
    imaps: { service: imap, implicitTls: true },
    pop3: { service: pop3, implicitTls: false },
    pop3s: { service: pop3, implicitTls: true },
    managesieve: { service: createManageSieveService(parts), implicitTls: false },
    socketmap: { service: createSocketmapService(parts), implicitTls: false },
  };
  return { handle: app.fetch, visits, protocols };
}

/** Until there is a reception, visitors are turned away as if nobody listened yet. */
export function openListener(
  listener: Listener,
  reception: () => Reception | undefined,
): ListeningSocket {
  const { name, wanted } = listener;
  const handle: Handler = (request, caller) =>
    reception()?.handle(request, caller) ?? new Response("starting\n", { status: 503 });
  const admit: Admit = (connection, protocol) => {
    if (protocol && reception()) reception()?.visits.admit(connection, listener, protocol);
    else connection.destroy();
  };
  if (name === "http") return listenForHttp(handle, wanted);
  if (name === "https") return listenForHttps(handle, listener, admit);
  return listen(wanted, (connection) => admit(connection, reception()?.protocols[name]));
}
