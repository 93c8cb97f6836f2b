// What each kind of listener speaks.

import type { ListenerName } from "../config/sections/listen.ts";
import { createHttpHandler } from "../http/app.ts";
import type { HttpDependencies } from "../http/route.ts";
import { createHttpService, type Handler } from "../http/service.ts";
import { createImapService } from "../imap/service.ts";
import { createManageSieveService } from "../managesieve/service.ts";
import type { Connection } from "../net/connection.ts";
import { type ListeningSocket, listen } from "../net/sockets.ts";
import { createPop3Service } from "../pop3/service.ts";
import { createSocketmapService } from "../routing/socketmap.ts";
import { createSmtpService } from "../smtp/service.ts";
import type { ClientConnections, Protocol } from "./client-connections.ts";
import type { ConfiguredListener } from "./listeners.ts";
import type { Parts } from "./parts.ts";

/** What takes a listener's clients. It can be made after the ports are bound. */
export interface Protocols {
  readonly handle: Handler;
  readonly clients: ClientConnections;
  readonly protocols: Record<Exclude<ListenerName, "http" | "https">, Protocol>;
}

type Admit = (connection: Connection, protocol: Protocol | undefined) => void;

function listenForHttp(
  handle: Handler,
  listener: ConfiguredListener,
  admit: Admit,
): ListeningSocket {
  using undo = new DisposableStack();
  const service = undo.use(createHttpService(handle));
  const protocol = { service, implicitTls: listener.name === "https" };
  const socket = listen(listener.wanted, (connection) => admit(connection, protocol));
  undo.defer(() => socket.stop());
  const open = undo.move();
  return { address: socket.address, stop: () => open.dispose() };
}

export function createProtocols(
  parts: Parts & HttpDependencies,
  clients: ClientConnections,
): Protocols {
  const submission = createSmtpService(parts, "submission");
  const imap = createImapService(parts);
  const pop3 = createPop3Service(parts);
  const protocols: Protocols["protocols"] = {
    smtp: { service: createSmtpService(parts, "mx"), implicitTls: false },
    submission: { service: submission, implicitTls: false },
    submissions: { service: submission, implicitTls: true },
    lmtp: { service: createSmtpService(parts, "lmtp"), implicitTls: false },
    reinject: { service: createSmtpService(parts, "reinject"), implicitTls: false },
    imap: { service: imap, implicitTls: false },
    imaps: { service: imap, implicitTls: true },
    pop3: { service: pop3, implicitTls: false },
    pop3s: { service: pop3, implicitTls: true },
    managesieve: { service: createManageSieveService(parts), implicitTls: false },
    socketmap: { service: createSocketmapService(parts), implicitTls: false },
  };
  return { handle: createHttpHandler(parts), clients, protocols };
}

/** Until there is a reception, clients are turned away as if nobody listened yet. */
export function openListener(
  listener: ConfiguredListener,
  reception: () => Protocols | undefined,
): ListeningSocket {
  const { name, wanted } = listener;
  const handle: Handler = (request, arrival) =>
    reception()?.handle(request, arrival) ?? new Response("starting\n", { status: 503 });
  const admit: Admit = (connection, protocol) => {
    if (protocol && reception()) reception()?.clients.admit(connection, listener, protocol);
    else connection.destroy();
  };
  if (name === "http" || name === "https") return listenForHttp(handle, listener, admit);
  return listen(wanted, (connection) => admit(connection, reception()?.protocols[name]));
}
