import { TimeSlice } from "../base/time-slice.ts";
import type { Channel } from "./channel.ts";
import { ResponseWriter } from "./syntax/response-writer.ts";

const FLUSH_SIZE = 64 * 1024;
/** A larger chunk is handed on as it is. */
const MAX_COPIED_SIZE = 16 * 1024;
/** Another user's STORE needs about five turns of the event loop, and waits this long for each. */
const SLICE_MS = 4;

/** Gathers responses into few writes. */
export class Output extends ResponseWriter {
  private readonly slice = new TimeSlice(SLICE_MS);

  constructor(public channel: Channel) {
    super();
  }

  /** Whether a loop that writes should await `pace` now. */
  get isFull(): boolean {
    return this.length >= FLUSH_SIZE;
  }

  /** The same, for a loop that may work long and write little. */
  get isDue(): boolean {
    return this.isFull || this.slice.isOver;
  }

  untagged(text: string): void {
    this.text("* ").text(text).text("\r\n");
  }

  /** Asks the client for more, at once. */
  prompt(text: string): void {
    this.text(`+ ${text}\r\n`).flush();
  }

  async bytes(chunk: Buffer): Promise<void> {
    if (chunk.length <= MAX_COPIED_SIZE) {
      this.copy(chunk);
      if (!this.isDue) return;
    } else {
      this.flush();
      this.channel.write(chunk);
    }
    await this.pace();
  }

  /** Gives the buffer away too, so that a connection at rest holds none. */
  flush(): void {
    if (this.length > 0) this.channel.write(this.take());
    this.release();
  }

  /** For each step of long work: waits for a slow reader, and lets other connections have a turn. */
  async pace(): Promise<void> {
    // Fresh memory costs more than filling it, so a long answer keeps to one buffer.
    if (this.isFull) this.channel.writeNow(this.take());
    await this.channel.drained();
    if (this.slice.isOver) await this.slice.pass();
  }
}
