// The life of each client connection, whatever its protocol.
import type { ServerCertificate } from "../certificates/server-certificate.ts";
import type { ListenerSettings } from "../config/sections/listen.ts";
import type { Logger } from "../log/logger.ts";
import type { Connection } from "../net/connection.ts";
import { ConnectionError } from "../net/connection-error.ts";
import type { Service, Visit } from "../net/service.ts";

export interface Protocol {
  readonly service: Service;
  /** TLS comes first, rather than by STARTTLS. */
  readonly implicitTls: boolean;
}

/** One listening address, as its visitors see it. */
export interface Door {
  readonly name: string;
  /** Replaced by a reload. */
  settings: ListenerSettings;
  visitors: number;
}

interface OpenVisit {
  readonly stop: AbortController;
  readonly ended: Promise<void>;
}

/** A dismissed client that is in the middle of a command has this long to finish it. */
const DISMISSAL_GRACE_MS = 2000;

export class Visits {
  private readonly open = new Map<Connection, OpenVisit>();
  private failedHandshakes = 0;

  constructor(
    private readonly certificate: () => ServerCertificate,
    private readonly log: Logger,
  ) {}

  admit(connection: Connection, door: Door, protocol: Protocol): void {
    const log = this.log.child({ listener: door.name, ip: connection.remoteIp });
    if (door.visitors >= door.settings.max_connections) {
      log.warn({ max_connections: door.settings.max_connections }, "too many connections");
      if (!protocol.implicitTls) connection.write(protocol.service.busyReply);
      void connection.close();
      return;
    }

    door.visitors++;
    connection.requiresTls = door.settings.require_tls;
    const stop = new AbortController();
    const ended = this.serve(connection, door, protocol, log, stop).finally(() => {
      door.visitors--;
      this.open.delete(connection);
    });
    this.open.set(connection, { stop, ended });
  }

  /** Asks every visit to end, and cuts off those that outlast `graceMs`. */
  async stop(graceMs: number): Promise<void> {
    const deadline = setTimeout(() => {
      for (const connection of this.open.keys()) connection.destroy();
    }, graceMs);
    const visits = [...this.open.values()];
    for (const { stop } of visits) stop.abort();
    await Promise.all(visits.map(({ ended }) => ended));
    clearTimeout(deadline);
  }

  /** Never throws: whatever happens on one connection ends only that connection. */
  private async serve(
    connection: Connection,
    door: Door,
    { service, implicitTls }: Protocol,
    log: Logger,
    stop: AbortController,
  ): Promise<void> {
    const ending = Promise.withResolvers<void>();
    const visit: Visit = {
      connection,
      log,
      stopping: stop.signal,
      ended: ending.promise,
      get clientCertificate(): Visit["clientCertificate"] {
        return door.settings.client_certificate;
      },
      startTls: () => this.startTls(connection, door.settings),
      dismiss(reason: string): void {
        stop.abort(reason);
        const deadline = setTimeout(() => connection.destroy(), DISMISSAL_GRACE_MS);
        void ending.promise.then(() => clearTimeout(deadline));
      },
    };
    try {
      if (implicitTls) await visit.startTls();
      await service.serve(visit);
    } catch (error) {
      if (!(error instanceof ConnectionError)) log.error({ err: error }, "unexpected error");
      else if (error.kind !== "tls") log.debug({ error: error.message }, "connection ended");
      else log.info({ failed_handshakes: ++this.failedHandshakes }, error.message);
    }
    await connection.close();
    ending.resolve();
  }

  private async startTls(connection: Connection, settings: ListenerSettings): Promise<void> {
    const { client_certificate } = settings;
    const certificate = this.certificate();
    const contextFor = (name?: string): unknown => certificate.context(settings, name);
    await connection.acceptTls(contextFor(), client_certificate !== undefined, contextFor);
    if (!client_certificate?.required || connection.trustedCertificate()) return;
    const problem = connection.tls?.certificateProblem ?? "none was shown";
    throw new ConnectionError("tls", `a trusted client certificate is required: ${problem}`);
  }
}
