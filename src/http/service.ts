// HTTP and HTTPS. Connections end in net/, as for every protocol, and the plain bytes go to a server
// on loopback. A TLS listener of Bun's would have to bind its port anew for each new certificate,
// which a process that has given up root cannot do. Nor does Bun show a request's HTTP version.
import { once } from "node:events";
import { connect, type Socket } from "node:net";
import { ConnectionError } from "../net/connection.ts";
import type { ClientConnection, Service } from "../net/service.ts";
import type { Arrival } from "./caller.ts";

export type Handler = (request: Request, arrival: Arrival) => Promise<Response> | Response;

const MAX_REQUEST_LINE = 16 * 1024;
/** A login's delay or a DNS check may outlast the ten seconds that an idle client gets. */
const ANSWER_SECONDS = 120;

/** Bun drops a request whose client has stopped sending, so that is kept from it for this long. */
const LAST_ANSWER_MS = 5000;

class Relay implements Arrival {
  isOldHttp = true;
  private start = "";
  private isAnswerDue = false;
  private ending?: Timer;

  constructor(
    readonly client: ClientConnection,
    private readonly inner: Socket,
  ) {}

  /** Whichever side fails, the connection is over and there is nobody to tell. */
  async run(): Promise<void> {
    void this.passRequests().catch(() => this.endAfterAnswer());
    await this.passResponses().catch(() => {});
    clearTimeout(this.ending);
    this.inner.destroy();
  }

  private async passRequests(): Promise<void> {
    const { connection, stopping } = this.client;
    for (;;) {
      const chunk = await connection.readChunk(undefined, stopping);
      if (this.start.length < MAX_REQUEST_LINE && !this.start.includes("\n")) {
        this.start += chunk.toString("latin1", 0, MAX_REQUEST_LINE);
        this.isOldHttp = !/^[^\n]* HTTP\/1\.1\r\n/.test(this.start);
      }
      this.isAnswerDue = true;
      await new Promise((resolve) => this.inner.write(chunk, resolve));
    }
  }

  private async passResponses(): Promise<void> {
    const { connection } = this.client;
    for await (const chunk of this.inner) {
      this.isAnswerDue = false;
      connection.write(chunk as Buffer);
      await connection.drained();
      if (this.ending) this.inner.end();
    }
  }

  private endAfterAnswer(): void {
    if (this.inner.destroyed) return;
    if (this.isAnswerDue) this.ending = setTimeout(() => this.inner.end(), LAST_ANSWER_MS);
    else this.inner.end();
  }
}

export function createHttpService(handle: Handler): Service & Disposable {
  /** By the port from which their bytes reach the inner server. */
  const arrivals = new Map<number | undefined, Arrival>();
  const server = Bun.serve({
    development: false,
    // app.ts and the route that sends mail set the limits.
    maxRequestBodySize: Number.MAX_SAFE_INTEGER,
    hostname: "127.0.0.1",
    port: 0,
    reusePort: false,
    fetch(request, self) {
      const from = self.requestIP(request);
      const arrival = from?.address === "127.0.0.1" ? arrivals.get(from.port) : undefined;
      if (!arrival) return new Response(null, { status: 403 });
      self.timeout(request, ANSWER_SECONDS);
      return handle(request, arrival);
    },
  });
  let isClosing = false;
  const stopIfUnused = (): void => {
    if (isClosing && arrivals.size === 0) void server.stop(true);
  };

  return {
    busyReply: "HTTP/1.1 503 Service Unavailable\r\nConnection: close\r\nContent-Length: 0\r\n\r\n",
    async serve(client: ClientConnection): Promise<void> {
      const inner = connect({ host: "127.0.0.1", port: server.port ?? 0, noDelay: true });
      await once(inner, "connect").catch(() => {
        throw new ConnectionError("closed", "the listener is closed");
      });
      const { localPort } = inner;
      const relay = new Relay(client, inner);
      arrivals.set(localPort, relay);
      await relay.run();
      arrivals.delete(localPort);
      stopIfUnused();
    },
    [Symbol.dispose](): void {
      isClosing = true;
      stopIfUnused();
    },
  };
}
