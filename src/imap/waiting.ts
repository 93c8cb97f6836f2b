// Waiting for a client's next line while telling it of changes: in IDLE, and after NOTIFY.
import { ConnectionError } from "../net/connection.ts";
import { MAX_IDLE_COMMAND_MS } from "./limits.ts";
import { Farewell } from "./reply.ts";
import { correctHighestModseq, sendUpdates } from "./selected/updates.ts";
import type { ImapState } from "./state.ts";

/** Keeps the path through home routers open, and finds out when a client has vanished. */
const KEEPALIVE_MS = 120_000;
/** After a failed look at the store. */
const RETRY_MS = 1000;

interface Watched {
  readonly stale: boolean;
  onChange?: () => void;
}

/** After NOTIFY, only what it asked for is pushed, in IDLE too (RFC 5465 §4). */
function watchesSelected({ notifier }: ImapState): boolean {
  return notifier?.watchesSelected ?? true;
}

function listWatched(state: ImapState): Watched[] {
  const view = watchesSelected(state) ? state.view : undefined;
  return [view, state.notifier].filter((each) => each !== undefined);
}

/** The client's line, or undefined if something changed or the time ran out first. */
async function waitForLine(
  state: ImapState,
  maxLength: number,
  timeoutMs: number,
): Promise<Buffer | undefined> {
  const { stopping } = state.client;
  const watched = listWatched(state);
  const interrupt = new AbortController();
  const wake = (): void => interrupt.abort();
  const timer = setTimeout(wake, timeoutMs);
  stopping.addEventListener("abort", wake);
  for (const each of watched) each.onChange = () => state.wakeQueue.add(wake);
  try {
    return await state.channel.readLine(maxLength, stopping.aborted ? stopping : interrupt.signal);
  } catch (error) {
    const woken = error instanceof ConnectionError && error.kind === "interrupted";
    if (!woken || stopping.aborted) throw error;
    return undefined;
  } finally {
    clearTimeout(timer);
    stopping.removeEventListener("abort", wake);
    for (const each of watched) each.onChange = undefined;
  }
}

/** False if the store failed. */
async function pushChanges(state: ImapState, mayExpunge: boolean): Promise<boolean> {
  const sentUpdates = !watchesSelected(state) || (await sendUpdates(state, mayExpunge));
  const sentEvents = (await state.notifier?.sendEvents()) ?? true;
  correctHighestModseq(state);
  return sentUpdates && sentEvents;
}

/** Undefined if the session ended meanwhile. */
export async function readLineWhilePushing(
  state: ImapState,
  maxLength: number,
  mayExpunge: boolean,
): Promise<Buffer | undefined> {
  const { output, dependencies } = state;
  const startedAt = dependencies.now();
  let keptAliveAt = startedAt;

  while (dependencies.now() - startedAt < MAX_IDLE_COMMAND_MS) {
    const succeeded = await pushChanges(state, mayExpunge);
    if (state.loggedOut) return undefined;
    if (dependencies.now() - keptAliveAt >= KEEPALIVE_MS) {
      output.untagged("OK Still here");
      keptAliveAt = dependencies.now();
    }
    output.flush();
    await output.pace();

    let waitMs = keptAliveAt + KEEPALIVE_MS - dependencies.now();
    if (listWatched(state).some(({ stale }) => stale)) waitMs = succeeded ? 0 : RETRY_MS;
    const line = await waitForLine(state, maxLength, Math.max(0, Math.min(waitMs, KEEPALIVE_MS)));
    if (line) return line;
  }
  throw new Farewell("Idle for too long");
}
