// HTTPS. TLS ends in net/, as for every protocol, and the plain bytes go to a server on loopback.
// A TLS listener of Bun's would have to bind its port anew for each new certificate, which a
// process that has given up root cannot do.
import { once } from "node:events";
import { connect, type Socket } from "node:net";
import { ConnectionError } from "../net/connection-error.ts";
import type { Service, Visit } from "../net/service.ts";
import type { Caller } from "./app.ts";

export const HTTP_OPTIONS = { development: false, maxRequestBodySize: 64 * 1024 };

export type Handler = (request: Request, caller: Caller) => Promise<Response> | Response;

async function passRequests({ connection, stopping }: Visit, inner: Socket): Promise<void> {
  for (;;) {
    const chunk = await connection.readChunk(undefined, stopping);
    await new Promise((resolve) => inner.write(chunk, resolve));
  }
}

async function passResponses({ connection }: Visit, inner: Socket): Promise<void> {
  for await (const chunk of inner) {
    connection.write(chunk as Buffer);
    await connection.drained();
  }
}

export function createHttpsService(handle: Handler): Service & Disposable {
  /** By the port from which their bytes reach the inner server. */
  const visits = new Map<number | undefined, Visit>();
  const server = Bun.serve({
    ...HTTP_OPTIONS,
    hostname: "127.0.0.1",
    port: 0,
    reusePort: false,
    fetch(request, self) {
      const from = self.requestIP(request);
      const visit = from?.address === "127.0.0.1" ? visits.get(from.port) : undefined;
      if (!visit) return new Response(null, { status: 403 });
      const secure = new Request(request.url.replace(/^http:/, "https:"), request);
      return handle(secure, { ip: visit.connection.remoteIp, secure: true });
    },
  });
  let isClosing = false;
  const stopIfUnused = (): void => {
    if (isClosing && visits.size === 0) void server.stop(true);
  };

  return {
    busyReply: "",
    async serve(visit: Visit): Promise<void> {
      const inner = connect({ host: "127.0.0.1", port: server.port ?? 0, noDelay: true });
      await once(inner, "connect").catch(() => {
        throw new ConnectionError("closed", "the listener is closed");
      });
      const { localPort } = inner;
      visits.set(localPort, visit);
      // Whichever side fails, the visit is over and there is nobody to tell.
      void passRequests(visit, inner).catch(() => inner.end());
      await passResponses(visit, inner).catch(() => {});
      visits.delete(localPort);
      inner.destroy();
      stopIfUnused();
    },
    [Symbol.dispose](): void {
      isClosing = true;
      stopIfUnused();
    },
  };
}
