// The life of each client connection, whatever its protocol.

import type { Bans } from "../accounts/bans/bans.ts";
import type { ServerCertificate } from "../certificates/server-certificate.ts";
import type { ListenerSettings } from "../config/sections/listen.ts";
import type { Logger } from "../log/logger.ts";
import { inNetworks } from "../message/ip.ts";
import type { Connection } from "../net/connection.ts";
import { ConnectionError } from "../net/connection-error.ts";
import { type Addresses, readProxyHeader } from "../net/proxy-header.ts";
import { type Service, TOO_MANY_FOR_USER, type Visit } from "../net/service.ts";
import type { Seat, SeatRefusal, Seats } from "../policy/limits/seats.ts";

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

export interface UserConnection {
  readonly visit: Visit;
  readonly user: string;
  readonly listener: string;
}

/** A dismissed client that is in the middle of a command has this long to finish it. */
const DISMISSAL_GRACE_MS = 2000;
const MAX_LEAVING = 200;

function logRefusal(log: Logger, { setting, rule, isRepeat }: SeatRefusal): void {
  // Once a minute, or a flood would fill the log.
  if (!isRepeat) log.warn({ limit: setting, rule }, "too many connections");
}

export class Visits {
  private readonly open = new Map<Connection, OpenVisit>();
  private readonly users = new Map<Visit, UserConnection>();
  private failedHandshakes = 0;
  private leaving = 0;

  constructor(
    private readonly certificate: () => ServerCertificate,
    private readonly seats: Seats,
    private readonly log: Logger,
    private readonly bans: Bans,
  ) {}

  admit(connection: Connection, door: Door, protocol: Protocol): void {
    connection.requiresTls = door.settings.require_tls;
    connection.requiresLogin = door.settings.require_login ?? false;
    const stop = new AbortController();
    const ended = this.serve(connection, door, protocol, stop).finally(() => {
      this.open.delete(connection);
    });
    this.open.set(connection, { stop, ended });
  }

  /** Those that have logged in and are not closed yet. */
  get loggedIn(): UserConnection[] {
    return [...this.users.values()];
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
    stop: AbortController,
  ): Promise<void> {
    const ending = Promise.withResolvers<void>();
    let log = this.log.child({ listener: door.name, ip: connection.remoteIp });
    let seat: Seat | undefined;
    const enter = (): boolean => {
      if (this.bans.has(connection.remoteIp)) {
        log.debug("banned client turned away");
        connection.destroy();
        return false;
      }
      if (seat) this.seats.release(seat);
      const taken = this.seats.take(door, connection.remoteIp, () => this.evict(visit));
      seat = "rule" in taken ? undefined : taken;
      if ("rule" in taken) logRefusal(log, taken);
      return seat !== undefined;
    };
    const visit: Visit = {
      connection,
      get log(): Logger {
        return log;
      },
      stopping: stop.signal,
      ended: ending.promise,
      get clientCertificate(): Visit["clientCertificate"] {
        return door.settings.client_certificate;
      },
      get hiddenKeywords(): Visit["hiddenKeywords"] {
        return door.settings.hide_keywords;
      },
      noteLogin: () => seat && this.seats.noteLogin(seat),
      admitUser: (user: string): boolean => {
        if (!seat) return false;
        const refusal = this.seats.assign(seat, user);
        if (!refusal) {
          this.users.set(visit, { visit, user, listener: door.name });
          return true;
        }
        logRefusal(log.child({ user }), refusal);
        // At once, or the refused connections would fill the listener in their turn.
        this.seats.release(seat);
        seat = undefined;
        visit.dismiss(TOO_MANY_FOR_USER);
        return false;
      },
      becomeClient: (addresses: Partial<Addresses>): boolean => {
        const { remoteIp: ip } = Object.assign(connection, addresses);
        log = this.log.child({ listener: door.name, ip, proxy });
        return enter();
      },
      startTls: async () => {
        const refusal = seat && this.seats.refuseHandshake(seat);
        if (!refusal) return this.startTls(connection, door.settings);
        logRefusal(log, refusal);
        throw new ConnectionError("closed", "too many TLS handshakes");
      },
      dismiss(reason: string): void {
        stop.abort(reason);
        const deadline = setTimeout(() => connection.destroy(), DISMISSAL_GRACE_MS);
        void ending.promise.then(() => clearTimeout(deadline));
      },
    };

    const proxy = connection.remoteIp;
    try {
      const isProxied = inNetworks(proxy, door.settings.proxy_networks ?? []);
      if (isProxied ? visit.becomeClient(await readProxyHeader(connection)) : enter()) {
        this.bans.watch(visit);
        if (implicitTls) await visit.startTls();
        await service.serve(visit);
      } else if (!implicitTls) {
        connection.write(service.busyReply);
      }
    } catch (error) {
      if (!(error instanceof ConnectionError)) log.error({ err: error }, "unexpected error");
      else if (error.kind === "proxy") log.warn(error.message);
      else if (error.kind !== "tls") log.debug({ error: error.message }, "connection ended");
      else log.info({ failed_handshakes: ++this.failedHandshakes }, error.message);
    }
    const closed = connection.close();
    if (!seat) this.seeOff(connection, closed);
    await closed;
    if (seat) this.seats.release(seat);
    this.users.delete(visit);
    ending.resolve();
  }

  private evict(visit: Visit): void {
    visit.log.debug("dismissed to make room");
    visit.dismiss("Too many connections, try again later");
    this.seeOff(visit.connection, visit.ended);
  }

  /** Those without a seat hold a file descriptor until they hang up, so only so many may. */
  private seeOff(connection: Connection, gone: Promise<void>): void {
    if (++this.leaving > MAX_LEAVING) connection.destroy();
    void gone.then(() => this.leaving--);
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
