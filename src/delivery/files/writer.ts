// The process that writes one message, from its standard input, to a maildir or an mbox. It is a
// process because only that can be another user, or hold a kernel lock against the rest of us.
import { createReadStream } from "node:fs";
import { errorCode, errorText } from "../../log/logger.ts";
import type { Identity } from "../process/identity.ts";
import { addToMaildir } from "./maildir.ts";
import { appendToMbox } from "./mbox.ts";

export interface WriteOrder {
  readonly format: "maildir" | "mbox";
  readonly path: string;
  /** Taken on only once the program is loaded, which that user may have no right to read. */
  readonly identity?: Identity;
}

const EX_TEMPFAIL = 75;

/** Returns the exit code, and prints the reason of a failure. */
export async function runWriter(order: string): Promise<number> {
  const stop = new AbortController();
  process.on("SIGTERM", () => stop.abort());
  // A limit on file size must fail the write, not end the process before it has undone it.
  process.on("SIGXFSZ", () => {});
  try {
    const { format, path, identity } = JSON.parse(order) as WriteOrder;
    if (identity) {
      process.setgroups?.([identity.gid]);
      process.setgid?.(identity.gid);
      process.setuid?.(identity.uid);
    }
    if (process.getuid?.() === 0) throw new Error("mail is never written as root");
    // Bun reports an error when it is asked to close standard input.
    const content = createReadStream("", { fd: 0, autoClose: false });
    if (format === "maildir") await addToMaildir(path, content);
    else await appendToMbox(path, content, stop.signal);
    return 0;
  } catch (error) {
    await Bun.write(Bun.stdout, errorCode(error) ?? errorText(error));
    return EX_TEMPFAIL;
  }
}
