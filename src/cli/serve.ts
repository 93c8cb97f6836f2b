// `serve`: catches signals, and only then loads the server.

import { type Command, configPath } from "./command.ts";
import type { ServerSignals } from "./server-process.ts";

/** `npm start` and timeout(1) pass on a signal that our whole group gets too. That is no second one. */
const ECHO_MS = 200;

/** Catches the server's signals from the moment it is made, and holds them until they are wanted. */
class Signals implements ServerSignals {
  private readonly stop = Promise.withResolvers<void>();
  private readonly stopAtOnce = Promise.withResolvers<void>();
  readonly stopAsked = this.stop.promise;
  readonly stopInsisted = this.stopAtOnce.promise;

  private firstStop?: { readonly signal: string; readonly at: number };
  private reload?: () => Promise<void>;
  private reloadWanted = false;
  private reloading = false;

  constructor() {
    for (const signal of ["SIGTERM", "SIGINT"]) process.on(signal, () => this.onStop(signal));
    process.on("SIGHUP", () => {
      this.reloadWanted = true;
      void this.reloadWhileWanted();
    });
  }

  /** Reloads run one at a time, and any number of SIGHUPs during one make one more. */
  reloadWith(reload: () => Promise<void>): void {
    this.reload = reload;
    void this.reloadWhileWanted();
  }

  private onStop(signal: string): void {
    const at = performance.now();
    this.firstStop ??= { signal, at };
    const isFirstOrEcho = signal === this.firstStop.signal && at - this.firstStop.at < ECHO_MS;
    if (!isFirstOrEcho) this.stopAtOnce.resolve();
    this.stop.resolve();
  }

  private async reloadWhileWanted(): Promise<void> {
    if (this.reloading || !this.reload) return;
    this.reloading = true;
    try {
      while (this.reloadWanted && !this.firstStop) {
        this.reloadWanted = false;
        await this.reload();
      }
    } finally {
      this.reloading = false;
    }
  }
}

export const serveCommand: Command = {
  summary: "Run the mail server",
  details:
    "SIGHUP reloads the config. SIGTERM or SIGINT lets what is in flight finish; a second one\nstops at once.",
  flags: { "--demo": { help: "Add a mailbox to try it with; every listener must be on loopback" } },
  example: "pillarbox serve -c /etc/pillarbox/config.toml",
  async run(invocation): Promise<void> {
    // Before the server's code is loaded, which takes long enough for a signal to arrive.
    const signals = new Signals();
    const path = configPath(invocation);
    const { serve } = await import("./server-process.ts");
    await serve(path, invocation.flags.has("--demo"), signals);
  },
};
