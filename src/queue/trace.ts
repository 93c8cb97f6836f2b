// Puts together, from history, what happened to the messages that someone asks about.
import { HISTORY_TABLES, type HistoryTable } from "../store/history.ts";
import type { Store } from "../store/store.ts";

/** A log line. */
export interface TraceEvent {
  readonly time: string;
  readonly msg: string;
  readonly queue_id?: string;
  readonly [field: string]: unknown;
}

/** The events of one message, oldest first. A refusal before MAIL stands alone. */
export type Story = TraceEvent[];

const MAX_EVENTS_PER_STORY = 5000;

async function* newestFirst(
  store: Store,
  table: HistoryTable,
  words: readonly string[],
): AsyncGenerator<TraceEvent> {
  let before: number | undefined;
  do {
    const { lines, next } = await store.read("searchHistory", { table, words, before });
    for (const line of lines) yield JSON.parse(line) as TraceEvent;
    before = next;
  } while (before !== undefined);
}

function plain(text: string): string {
  return text.replace(/^<(.*)>$/s, "$1").toLowerCase();
}

/** Whole values only, or asking for ann@ would find joann@. `@domain` finds all its addresses. */
function mentions(event: TraceEvent, wanted: string): boolean {
  return Object.values(event)
    .flat()
    .some((value) => {
      if (typeof value !== "string") return false;
      return wanted.startsWith("@") ? plain(value).endsWith(wanted) : plain(value) === wanted;
    });
}

function byTime(one?: TraceEvent, other?: TraceEvent): number {
  return Date.parse(one?.time ?? "") - Date.parse(other?.time ?? "");
}

/** An event from each of the newest stories: `limit` from each table, as refusals may be many. */
async function findLeads(store: Store, wanted: string, limit: number): Promise<TraceEvent[]> {
  const leads = new Map<string | TraceEvent, TraceEvent>();
  for (const table of HISTORY_TABLES) {
    const enough = leads.size + limit;
    for await (const event of newestFirst(store, table, [wanted])) {
      if (mentions(event, wanted)) leads.set(event.queue_id ?? event, event);
      if (leads.size >= enough) break;
    }
  }
  return [...leads.values()];
}

/** `term` is a queue id, a Message-ID, an address, `@domain` or a client's IP address. */
export async function findStories(store: Store, term: string, limit: number): Promise<Story[]> {
  const leads = await findLeads(store, plain(term), limit);
  const ids = leads.flatMap(({ queue_id }) => queue_id ?? []);
  const byId = new Map<string | undefined, Story>(ids.map((id) => [id, []]));
  for (const table of ids.length > 0 ? HISTORY_TABLES : []) {
    for await (const event of newestFirst(store, table, ids)) {
      const story = byId.get(event.queue_id);
      if (story && story.length < MAX_EVENTS_PER_STORY) story.push(event);
    }
  }
  const alone = leads.filter(({ queue_id }) => !queue_id).map((event) => [event]);
  return [...byId.values(), ...alone]
    .filter((story) => story.length > 0)
    .map((story) => story.reverse().sort(byTime))
    .sort((one, other) => byTime(one[0], other[0]));
}
