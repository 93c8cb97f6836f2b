// Sessions that are kept for a moment, so that the next message needs no handshake and no login.
import type { Config } from "../../config/schema.ts";
import type { Session } from "./session.ts";

const MAX_IDLE_SESSIONS = 100;
const MAX_USES = 100;

interface Idle {
  readonly key: string;
  /** What it was opened under. After a reload its TLS or its login may no longer be right. */
  readonly config: Config;
  readonly session: Session;
  readonly timer: Timer;
}

export class SessionPool {
  /** Oldest first. */
  private readonly idle: Idle[] = [];
  private isClosed = false;

  /** The server may have closed it a moment ago, which only trying shows. */
  take(key: string, config: Config): Session | undefined {
    for (;;) {
      const entry = this.idle.findLast((one) => one.key === key && one.config === config);
      if (!entry) return undefined;
      const { connection } = this.remove(entry);
      if (connection.isOpen && !connection.hasInput) return entry.session;
      connection.destroy();
    }
  }

  /** Keeps the session if it is fit for another message, and else ends it. */
  release(key: string, config: Config, session: Session): void {
    if (this.isClosed || !session.isReady || session.uses >= MAX_USES) {
      void session.quit();
      return;
    }
    const timer = setTimeout(() => void this.remove(entry).quit(), session.timeouts.idle);
    const entry: Idle = { key, config, session, timer };
    this.idle.push(entry);
    for (const oldest of this.idle.slice(0, -MAX_IDLE_SESSIONS)) void this.remove(oldest).quit();
  }

  async close(): Promise<void> {
    this.isClosed = true;
    await Promise.all([...this.idle].map((entry) => this.remove(entry).quit()));
  }

  private remove(entry: Idle): Session {
    clearTimeout(entry.timer);
    this.idle.splice(this.idle.indexOf(entry), 1);
    return entry.session;
  }
}
