import { StoreRefusal } from "../errors.ts";
import type { Flags } from "../mail/flags.ts";
import { type Mailbox, readMailbox } from "../mail/mailbox-reads.ts";
import type { Snapshot } from "../sql.ts";

export interface ImportSource {
  readonly id: number;
  readonly accountId: number;
  readonly name: string;
  readonly mailboxId: number;
  readonly stageId: number | null;
}

export interface ImportedMessage extends Flags {
  readonly uid: number;
  readonly emailId: number;
}

export async function readImportSource(snapshot: Snapshot, id: number): Promise<ImportSource> {
  const source = await snapshot.get<ImportSource>(
    `SELECT id, account_id AS "accountId", name, mailbox_id AS "mailboxId", stage_id AS "stageId"
     FROM import_sources WHERE id = ?`,
    id,
  );
  if (!source) throw new StoreRefusal("nonexistent", "The account was deleted");
  return source;
}

/** Where the source's mail goes now. Undefined if the user has deleted that mailbox. */
export async function readImportTarget(
  snapshot: Snapshot,
  sourceId: number,
): Promise<Mailbox | undefined> {
  const { stageId, mailboxId } = await readImportSource(snapshot, sourceId);
  return readMailbox(snapshot, stageId ?? mailboxId);
}

/** For each key in its turn. */
export async function findImported(
  snapshot: Snapshot,
  { sourceId, keys }: { sourceId: number; keys: string[] },
): Promise<(ImportedMessage | undefined)[]> {
  const query = `SELECT uid, email_id AS "emailId", flags, keywords FROM imported_messages
    WHERE source_id = ? AND key = ?`;
  const found: (ImportedMessage | undefined)[] = [];
  for (const key of keys) found.push(await snapshot.get<ImportedMessage>(query, sourceId, key));
  return found;
}
