import type { Channel } from "./channel.ts";

const FLUSH_SIZE = 32 * 1024;
/** How long one connection may keep the event loop to itself. */
const TURN_MS = 8;

/** Gathers responses, which are byte strings, into few writes. */
export class Output {
  private pending = "";
  private turnStartedAt = performance.now();

  constructor(public channel: Channel) {}

  /** Whether a loop that writes should await `pace` now. */
  get isFull(): boolean {
    return this.pending.length >= FLUSH_SIZE;
  }

  text(text: string): void {
    this.pending += text;
  }

  untagged(text: string): void {
    this.pending += `* ${text}\r\n`;
  }

  /** Asks the client for more, at once. */
  prompt(text: string): void {
    this.pending += `+ ${text}\r\n`;
    this.flush();
  }

  bytes(chunk: Buffer): void {
    this.flush();
    this.channel.write(chunk);
  }

  flush(): void {
    if (this.pending !== "") this.channel.write(Buffer.from(this.pending, "latin1"));
    this.pending = "";
  }

  /** For each step of long work: waits for a slow reader, and lets other connections have a turn. */
  async pace(): Promise<void> {
    if (this.isFull) this.flush();
    await this.channel.drained();
    if (performance.now() - this.turnStartedAt < TURN_MS) return;
    await new Promise((resolve) => setImmediate(resolve));
    this.turnStartedAt = performance.now();
  }
}
