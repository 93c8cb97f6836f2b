// In the JSON of a queued message, `vouched` becomes `internal`, and `account` names the user on
// whose behalf it is sent.
import type { Step } from "../step.ts";

interface Format1Details {
  readonly vouched: boolean;
  readonly trace: string;
  readonly client?: { readonly user?: string };
}

/** A script's redirect has no client, and this field tops its trace. Any other may be forged. */
const REDIRECTED_FROM = /^X-Sieve-Redirected-From: ([^\r\n]+)\r\n/;

function accountOf({ client, trace }: Format1Details): string | undefined {
  if (client) return client.user;
  const bytes = REDIRECTED_FROM.exec(trace)?.[1];
  return bytes && Buffer.from(bytes, "latin1").toString("utf8");
}

/** Text that is damaged stays as it is, so that it keeps no other mail from being migrated. */
function convert(text: string): string {
  try {
    const details = JSON.parse(text) as Format1Details;
    const { vouched, ...rest } = details;
    return JSON.stringify({ ...rest, internal: vouched, account: accountOf(details) });
  } catch {
    return text;
  }
}

export const queue: Step = {
  name: "the queue",
  bytesPerRow: { queue_messages: 2000 },
  run(migration): Promise<void> {
    const { sql } = migration;
    const select = "SELECT id, details FROM queue_messages WHERE id BETWEEN ? AND ?";
    const update = "UPDATE queue_messages SET details = ? WHERE id = ?";
    return migration.inBatches<string>("queue_messages", "id", async (first, last) => {
      const rows = await sql.values<[string, string]>(select, first, last);
      // All at once, so that they share a round trip.
      await Promise.all(rows.map(([id, details]) => sql.run(update, convert(details), id)));
    });
  },
};
