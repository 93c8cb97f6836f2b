// Who gets a listener's connections. A "stranger" is a connection that has not logged in.
//
// Invariants:
// - A connection that has logged in, or is exempt, is never made to give way.
// - On a full listener the client with the most strangers gives way to one with fewer, so to hold
//   connections open keeps no one out.
// - One user has at most half of a listener, so neither does logging in.
import type { Config } from "../config/schema.ts";
import { clientKey, inNetworks, isLoopback } from "../message/ip.ts";
import { Rates } from "./rate-limits.ts";

/** One listening address. */
export interface Room {
  readonly name: string;
  readonly settings: { readonly max_connections: number };
  clientCount: number;
}

export interface ConnectionSlot {
  readonly room: Room;
  readonly client: string;
  readonly since: number;
  readonly isExempt: boolean;
  /** Ends the connection, to make room. */
  readonly evict: () => void;
  /** Whose limit it counts toward. */
  user?: string;
}

export interface ConnectionRefusal {
  /** `file:line` */
  readonly rule: string;
  readonly setting: string;
  /** The client has been refused for this in this minute already. */
  readonly isRepeat: boolean;
}

/** Other servers never log in, so there a connection that may be sending mail gets this long. */
const SMTP_PATIENCE_MS = 30_000;
const MAX_KNOWN_CLIENTS = 10_000;
/** A client from which someone has logged in counts as having this many strangers fewer. */
const KNOWN_CLIENT_CREDIT = 5;
/** They serve one machine of the admin's, which speaks for everyone. */
const INNER_LISTENERS = ["lmtp", "socketmap", "reinject"];

export class ConnectionLimiter {
  private readonly taken = new Set<ConnectionSlot>();
  /** Oldest first. */
  private readonly strangers = new Map<Room, Map<string, Set<ConnectionSlot>>>();
  private readonly userCounts = new Map<Room, Map<string, number>>();
  /** Clients from which someone has logged in, the most recent last. */
  private readonly known = new Set<string>();
  private readonly connections: Rates;
  private readonly handshakes: Rates;
  private readonly refusals: Rates;

  constructor(
    private readonly config: () => Config,
    private readonly now: () => number,
  ) {
    this.connections = new Rates(now);
    this.handshakes = new Rates(now);
    this.refusals = new Rates(now);
  }

  take(room: Room, ip: string, evict: () => void): ConnectionSlot | ConnectionRefusal {
    const { smtp, limits } = this.config();
    const client = clientKey(ip);
    const isExempt =
      isLoopback(ip) ||
      INNER_LISTENERS.includes(room.name) ||
      inNetworks(ip, [...smtp.trusted_networks, ...smtp.xclient_networks]);
    if (!isExempt && this.connections.excess(client, limits.connection_rate)) {
      return this.refuse(client, "limits", "connection_rate");
    }
    if (!isExempt && limits.connections > 0 && this.countStrangers(client) >= limits.connections) {
      return this.refuse(client, "limits", "connections");
    }
    if (room.clientCount >= room.settings.max_connections) {
      const victim = this.findVictim(room, client);
      if (!victim) return this.refuse(client, "listen", room.name, "max_connections");
      this.release(victim);
      victim.evict();
    }

    const slot = { room, client, since: this.now(), isExempt, evict };
    room.clientCount++;
    this.taken.add(slot);
    if (!isExempt) {
      const clients = this.strangers.get(room) ?? new Map<string, Set<ConnectionSlot>>();
      clients.set(client, (clients.get(client) ?? new Set<ConnectionSlot>()).add(slot));
      this.strangers.set(room, clients);
    }
    return slot;
  }

  refuseHandshake({ client, isExempt }: ConnectionSlot): ConnectionRefusal | undefined {
    if (isExempt || !this.handshakes.excess(client, this.config().limits.tls_rate)) return;
    return this.refuse(client, "limits", "tls_rate");
  }

  /** Makes the slot a user's rather than a stranger's, unless that user has too many. */
  assign(slot: ConnectionSlot, user: string): ConnectionRefusal | undefined {
    const { room } = slot;
    // It had to give way while its password was checked.
    if (!this.taken.has(slot)) return this.refuse(user, "listen", room.name, "max_connections");
    this.forgetUser(slot);
    const counts = this.userCounts.get(room) ?? new Map<string, number>();
    const count = counts.get(user) ?? 0;
    const limit = this.config().limits.user_connections;
    if (limit > 0 && count >= limit) return this.refuse(user, "limits", "user_connections");
    if (limit > 0 && count >= Math.max(1, Math.floor(room.settings.max_connections / 2))) {
      return this.refuse(user, "listen", room.name, "max_connections");
    }
    slot.user = user;
    this.userCounts.set(room, counts.set(user, count + 1));
    this.forgetStranger(slot);
    return undefined;
  }

  noteLogin(slot: ConnectionSlot): void {
    this.known.delete(slot.client);
    this.known.add(slot.client);
    const [oldest = ""] = this.known;
    if (this.known.size > MAX_KNOWN_CLIENTS) this.known.delete(oldest);
  }

  /** May be called twice. */
  release(slot: ConnectionSlot): void {
    if (this.taken.delete(slot)) slot.room.clientCount--;
    this.forgetStranger(slot);
    this.forgetUser(slot);
  }

  private refuse(client: string, ...key: string[]): ConnectionRefusal {
    const setting = key.at(-1) ?? "";
    const isRepeat = this.refusals.excess(`${client} ${setting}`, 1) > 0;
    return { rule: this.config().locate(...key), setting, isRepeat };
  }

  private countStrangers(client: string): number {
    let count = 0;
    for (const clients of this.strangers.values()) count += clients.get(client)?.size ?? 0;
    return count;
  }

  private forgetStranger(slot: ConnectionSlot): void {
    const clients = this.strangers.get(slot.room);
    const limiter = clients?.get(slot.client);
    limiter?.delete(slot);
    if (limiter?.size === 0) clients?.delete(slot.client);
    if (clients?.size === 0) this.strangers.delete(slot.room);
  }

  private forgetUser(slot: ConnectionSlot): void {
    const { room, user } = slot;
    const counts = this.userCounts.get(room);
    if (user === undefined || !counts) return;
    slot.user = undefined;
    const left = (counts.get(user) ?? 0) - 1;
    if (left > 0) counts.set(user, left);
    else counts.delete(user);
    if (counts.size === 0) this.userCounts.delete(room);
  }

  /** The oldest of the client with the most. */
  private findVictim(room: Room, newcomer: string): ConnectionSlot | undefined {
    const clients = this.strangers.get(room);
    const weigh = (client: string): number =>
      (clients?.get(client)?.size ?? 0) - (this.known.has(client) ? KNOWN_CLIENT_CREDIT : 0);
    const own = weigh(newcomer);
    let victim: ConnectionSlot | undefined;
    let most = own;
    for (const [client, [oldest]] of clients ?? []) {
      const weight = weigh(client);
      if (weight > most) [victim, most] = [oldest, weight];
    }
    const isYoung = victim && this.now() - victim.since < SMTP_PATIENCE_MS;
    return room.name === "smtp" && isYoung && most === own + 1 ? undefined : victim;
  }
}
