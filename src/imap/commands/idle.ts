// RFC 2177
import { ConnectionError } from "../../net/connection-error.ts";
import { MAX_IDLE_COMMAND_MS } from "../limits.ts";
import { bad, Farewell, ok, type Reply } from "../reply.ts";
import { sendUpdates } from "../selected/updates.ts";
import type { ImapState, UserRequest } from "../state.ts";

/** Keeps the path through home routers open, and finds out when a client has vanished. */
const KEEPALIVE_MS = 120_000;
/** After a failed look at the store. */
const RETRY_MS = 1000;
const MAX_LINE_LENGTH = 1024;

/** The client's line, or undefined if the mailbox changed or the time ran out first. */
async function waitForLine(state: ImapState, timeoutMs: number): Promise<string | undefined> {
  const { view } = state;
  const { connection, stopping } = state.visit;
  const interrupt = new AbortController();
  const wake = (): void => interrupt.abort();
  const timer = setTimeout(wake, timeoutMs);
  stopping.addEventListener("abort", wake);
  if (view) view.onChange = wake;
  try {
    const signal = stopping.aborted ? stopping : interrupt.signal;
    return (await connection.readLine(MAX_LINE_LENGTH, signal)).toString("latin1");
  } catch (error) {
    const woken = error instanceof ConnectionError && error.kind === "interrupted";
    if (!woken || stopping.aborted) throw error;
    return undefined;
  } finally {
    clearTimeout(timer);
    stopping.removeEventListener("abort", wake);
    if (view) view.onChange = undefined;
  }
}

export async function idle({ state, reader }: UserRequest): Promise<Reply> {
  const { output, dependencies } = state;
  reader.end();
  output.prompt("Idling");
  const startedAt = dependencies.now();
  let keptAliveAt = startedAt;

  while (dependencies.now() - startedAt < MAX_IDLE_COMMAND_MS) {
    const succeeded = await sendUpdates(state, true);
    if (state.loggedOut) return ok();
    if (dependencies.now() - keptAliveAt >= KEEPALIVE_MS) {
      output.untagged("OK Still here");
      keptAliveAt = dependencies.now();
    }
    output.flush();

    let waitMs = keptAliveAt + KEEPALIVE_MS - dependencies.now();
    if (state.view?.stale) waitMs = succeeded ? 0 : RETRY_MS;
    const line = await waitForLine(state, Math.max(0, Math.min(waitMs, KEEPALIVE_MS)));
    if (line === undefined) continue;
    if (line.trim().toUpperCase() === "DONE") return ok();
    // Its bytes would be read as commands.
    if (line.endsWith("+}")) throw new Farewell("Expected DONE");
    return bad("Expected DONE");
  }
  throw new Farewell("Idle for too long");
}
