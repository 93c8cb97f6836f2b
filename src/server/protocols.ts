// What each kind of listener speaks.

import type { ListenerName } from "../config/sections/listen.ts";
import { createHttpApp, type HttpDependencies } from "../http/app.ts";
import { createImapService } from "../imap/service.ts";
import { createManageSieveService } from "../managesieve/service.ts";
import { bindHost, type ListenAddress, type ListeningSocket, listen } from "../net/listen.ts";
import { createPop3Service } from "../pop3/service.ts";
import { createSocketmapService } from "../routing/socketmap.ts";
import { createSmtpService } from "../smtp/service.ts";
import type { Listener } from "./listeners.ts";
import type { Parts } from "./parts.ts";
import type { Protocol, Visits } from "./visits.ts";

const MAX_HTTP_BODY_SIZE = 64 * 1024;

function listenForHttp(
  dependencies: HttpDependencies,
  { host, port }: ListenAddress,
): ListeningSocket {
  const { fetch } = createHttpApp(dependencies);
  const options = { port, fetch, development: false, maxRequestBodySize: MAX_HTTP_BODY_SIZE };
  // Without `reusePort: false`, a second server could share the port and answer in our place.
  const server = bindHost(host, (hostname) =>
    Bun.serve({ ...options, hostname, reusePort: false }),
  );
  return { address: { host, port: server.port ?? port }, stop: () => void server.stop() };
}

export function createListenerOpener(
  parts: Parts & HttpDependencies,
  visits: Visits,
): (listener: Listener) => ListeningSocket {
  const submission = createSmtpService(parts, "submission");
  const imap = createImapService(parts);
  const pop3 = createPop3Service(parts);
  const protocols: Record<Exclude<ListenerName, "http">, Protocol> = {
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
  return (listener) => {
    if (listener.name === "http") return listenForHttp(parts, listener.wanted);
    const protocol = protocols[listener.name];
    return listen(listener.wanted, (connection) => visits.admit(connection, listener, protocol));
  };
}
