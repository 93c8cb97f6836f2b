import type { Logger } from "../log/logger.ts";
import type { Connection } from "./connection.ts";

/** What a listener gives the protocol that it serves, for one connection. */
export interface Visit {
  readonly connection: Connection;
  /** Carries the listener's name and the client's address. */
  readonly log: Logger;
  /** Fires when the server is stopping: finish the command in hand, say goodbye and return. */
  readonly stopping: AbortSignal;
  /** Sends what was written, then upgrades with the listener's certificate. */
  startTls(): Promise<void>;
}

export interface Service {
  /** Talks to one client. The listener closes the connection afterwards, also after an error. */
  serve(visit: Visit): Promise<void>;
  /** The line for a client that is turned away because the listener is full. */
  readonly busyReply: string;
}
