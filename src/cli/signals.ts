/** `npm start` passes on a signal that the terminal has already sent us. That is no second one. */
const ECHO_MS = process.env.npm_lifecycle_event === "start" ? 200 : 0;

/** Catches the server's signals from the moment it is made, and holds them until they are wanted. */
export class Signals {
  private readonly stop = Promise.withResolvers<void>();
  private readonly stopAtOnce = Promise.withResolvers<void>();
  /** The first SIGTERM or SIGINT. */
  readonly stopAsked = this.stop.promise;
  /** The second. */
  readonly stopInsisted = this.stopAtOnce.promise;

  private stopAskedAt?: number;
  private reload?: () => Promise<void>;
  private reloadWanted = false;
  private reloading = false;

  constructor() {
    process.on("SIGTERM", () => this.onStop()).on("SIGINT", () => this.onStop());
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

  private onStop(): void {
    const now = performance.now();
    if (this.stopAskedAt !== undefined && now - this.stopAskedAt >= ECHO_MS)
      this.stopAtOnce.resolve();
    this.stopAskedAt ??= now;
    this.stop.resolve();
  }

  private async reloadWhileWanted(): Promise<void> {
    if (this.reloading || !this.reload) return;
    this.reloading = true;
    try {
      while (this.reloadWanted && this.stopAskedAt === undefined) {
        this.reloadWanted = false;
        await this.reload();
      }
    } finally {
      this.reloading = false;
    }
  }
}
