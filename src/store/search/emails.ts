import { type MessageRow, readMessages } from "../mail/message-reads.ts";
import type { Snapshot } from "../sql.ts";

const MAX_EMAILS = 50;
const MAX_BYTES = 512 * 1024;

/** The next emails after this id, in order, each as one of its messages. Expunged ones count too. */
export async function readEmailsToIndex(snapshot: Snapshot, after: number): Promise<MessageRow[]> {
  const columns = "email_id, mailbox_id, uid, size";
  const places = await snapshot.values<[number, number, number, number]>(
    `SELECT ${columns} FROM messages WHERE email_id > ?
     UNION ALL SELECT ${columns} FROM expunged WHERE email_id > ? ORDER BY email_id LIMIT ?`,
    after,
    after,
    MAX_EMAILS,
  );
  const rows: MessageRow[] = [];
  let previousId = after;
  let bytes = 0;
  for (const [emailId, mailboxId, uid, size] of places) {
    if (emailId === previousId) continue;
    previousId = emailId;
    const query = { mailboxId, detail: "content", expungedAfter: 0 } as const;
    rows.push(...(await readMessages(snapshot, { ...query, ranges: [[uid, uid]] })).rows);
    bytes += size;
    if (bytes >= MAX_BYTES) break;
  }
  return rows;
}
