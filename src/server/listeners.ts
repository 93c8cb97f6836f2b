// Keeps the listening sockets in step with `[listen]`.

import { errorCode, errorText } from "../base/errors.ts";
import type { Config } from "../config/schema.ts";
import type { ListenerName } from "../config/sections/listen.ts";
import type { BoundListener } from "../http/route.ts";
import type { Logger } from "../log/logger.ts";
import { formatListenAddress, type ListenAddress, type ListeningSocket } from "../net/sockets.ts";
import type { Listener } from "./client-connections.ts";

export class ListenError extends Error {}

export interface ConfiguredListener extends Listener {
  readonly name: ListenerName;
  readonly wanted: ListenAddress;
  /** `file:line` */
  readonly rule: string;
  /** Absent while it is down. */
  socket?: ListeningSocket;
}

const REBIND_MS = 2000;

const BIND_ADVICE: Record<string, string> = {
  EADDRINUSE: "another program is using that port",
  EACCES: "ports below 1024 need root or CAP_NET_BIND_SERVICE",
};

function listenersOf(config: Config): Map<string, ConfiguredListener> {
  const listeners = new Map<string, ConfiguredListener>();
  for (const name of Object.keys(config.listen) as ListenerName[]) {
    const rule = config.locate("listen", name);
    for (const settings of config.listen[name] ?? []) {
      for (const written of settings.address as ListenAddress[]) {
        const wanted = { ...written, path: written.path && config.resolvePath(written.path) };
        const key = `${name} ${formatListenAddress(wanted)}`;
        listeners.set(key, { name, wanted, rule, settings, clientCount: 0 });
      }
    }
  }
  return listeners;
}

export class Listeners {
  /** Once root is given up, a port below this that is closed cannot be had again. */
  lowestPort = 0;
  private readonly current = new Map<string, ConfiguredListener>();
  private readonly rebinding = setInterval(() => this.rebind(), REBIND_MS).unref();

  constructor(
    private readonly open: (listener: ConfiguredListener) => ListeningSocket,
    private readonly log: Logger,
  ) {}

  get bound(): BoundListener[] {
    return [...this.current.values()].flatMap(({ name, socket, clientCount }) =>
      socket ? { name, address: socket.address, clientCount } : [],
    );
  }

  get down(): string[] {
    return [...this.current.values()].filter(({ socket }) => !socket).map(({ name }) => name);
  }

  /** Opens and closes what differs. No connection is dropped. Throws a ListenError. */
  apply(config: Config): void {
    const wanted = listenersOf(config);
    const added = [...wanted].filter(([key]) => !this.current.has(key));
    const addedPorts = new Set(added.map(([, listener]) => listener.wanted.port));
    for (const [, listener] of added) this.refuseLowPort(listener);
    // Only what stands in the way goes first, so that a failure can be undone.
    this.close((key, { port }) => !wanted.has(key) && addedPorts.has(port));
    for (const [key, listener] of wanted) {
      const existing = this.current.get(key);
      if (existing) existing.settings = listener.settings;
      else this.current.set(key, listener);
    }
    for (const [, listener] of added) this.bindFirst(listener);
    this.close((key) => !wanted.has(key));
  }

  stop(): void {
    clearInterval(this.rebinding);
    for (const listener of this.current.values()) {
      listener.socket?.stop();
      listener.socket = undefined;
    }
  }

  private refuseLowPort({ rule, wanted: { port } }: ConfiguredListener): void {
    if (port === 0 || port >= this.lowestPort) return;
    throw new ListenError(`${rule}: root is given up, so port ${port} needs a restart`);
  }

  private close(shouldClose: (key: string, address: ListenAddress) => boolean): void {
    for (const [key, listener] of this.current) {
      if (!shouldClose(key, listener.wanted)) continue;
      listener.socket?.stop();
      this.current.delete(key);
    }
  }

  private bind(listener: ConfiguredListener): void {
    listener.socket = this.open(listener);
    const address = formatListenAddress(listener.socket.address);
    this.log.info({ listener: listener.name, address }, "listening");
  }

  private bindFirst(listener: ConfiguredListener): void {
    const { name, wanted, rule } = listener;
    try {
      this.bind(listener);
    } catch (error) {
      const code = errorCode(error) ?? "";
      const problem = `${rule}: cannot listen for ${name} on ${formatListenAddress(wanted)}`;
      if (code !== "EADDRNOTAVAIL") {
        throw new ListenError(`${problem}: ${BIND_ADVICE[code] ?? errorText(error)}`);
      }
      // At boot the network may come up after us.
      this.log.error(`${problem}: this machine does not have that address; still trying`);
    }
  }

  private rebind(): void {
    for (const listener of this.current.values()) {
      try {
        if (!listener.socket) this.bind(listener);
      } catch {
        // Logged when it first failed, and shown by /health until it works.
      }
    }
  }
}
