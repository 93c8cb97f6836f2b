import { TimeSlice } from "../base/time-slice.ts";
import { withDotsStuffed } from "../message/line-ends.ts";
import type { Connection } from "../net/connection.ts";
import type { Reply } from "./reply.ts";

export class Output {
  private readonly slice = new TimeSlice();

  constructor(private readonly connection: Connection) {}

  line(text: string): void {
    this.connection.write(Buffer.from(`${text}\r\n`, "latin1"));
  }

  /** If the content fails, the closing dot is never sent: no client takes a part for the whole. */
  async send({ ok, text, content }: Reply): Promise<void> {
    this.line(`${ok ? "+OK" : "-ERR"} ${text}`);
    if (content) {
      let ending = "\r\n";
      for await (const chunk of withDotsStuffed(content)) {
        this.connection.write(chunk);
        ending = (ending + chunk.subarray(-2).toString("latin1")).slice(-2);
        await this.pace();
      }
      // RFC 1939 §3: the dot stands on a line of its own, also after a last line without an end.
      this.line(ending === "\r\n" ? "." : "\r\n.");
    }
    await this.pace();
  }

  /** Waits for a slow reader, and lets other connections have a turn. */
  private async pace(): Promise<void> {
    await this.connection.drained();
    if (this.slice.isOver) await this.slice.pass();
  }
}
