// The queries behind `verify`: rows that break a rule, and the messages that a damaged body belongs to.
import { OWNER_OF_MAIL } from "./mail/emails.ts";
import type { Snapshot } from "./sql.ts";

/** Something that is wrong, and where a user would meet it. */
export interface Damage {
  readonly problem: string;
  readonly user?: string;
  readonly folder?: string;
  readonly uid?: number;
  readonly queue_id?: string;
}

/** For each rule, and for each kind of use of a body. */
const MAX_NAMED = 1000;

const NAMES = `accounts.name AS "user", mailboxes.name AS folder`;
const MAILBOXES = "mailboxes LEFT JOIN accounts ON accounts.id = mailboxes.account_id";
const MESSAGES = `SELECT ${NAMES}, messages.uid FROM messages
  LEFT JOIN mailboxes ON mailboxes.id = messages.mailbox_id
  LEFT JOIN accounts ON accounts.id = mailboxes.account_id
  LEFT JOIN emails ON emails.id = messages.email_id
  LEFT JOIN bodies ON bodies.id = emails.body_id`;
const EXPUNGED = `SELECT accounts.name AS "user", mailbox_name AS folder, uid FROM expunged
  LEFT JOIN accounts ON accounts.id = expunged.account_id
  LEFT JOIN emails ON emails.id = expunged.email_id`;

/** Each query finds the rows that break a rule. */
const RULES: Readonly<Record<string, string>> = {
  "its content is missing": `${MESSAGES} WHERE bodies.id IS NULL`,
  "its folder is missing": `${MESSAGES} WHERE mailboxes.id IS NULL`,
  "its UID is not below the folder's next one": `${MESSAGES} WHERE messages.uid >= uid_next`,
  "its modseq is above the folder's highest": `${MESSAGES} WHERE messages.modseq > highest_modseq`,
  "its thread and keys are missing; `pillarbox search rebuild` makes them": `${MESSAGES}
    WHERE bodies.id IS NOT NULL AND accounts.id IS NOT NULL AND NOT EXISTS (SELECT 1
      FROM account_emails k WHERE k.email_id = emails.id AND k.account_id = ${OWNER_OF_MAIL})`,
  "the folder's account is missing": `SELECT ${NAMES} FROM ${MAILBOXES} WHERE accounts.id IS NULL`,
  "it is expunged, and its content is missing": `${EXPUNGED}
    WHERE NOT EXISTS (SELECT 1 FROM bodies WHERE bodies.id = emails.body_id)`,
  "the usage counters differ from the messages": `SELECT name AS "user" FROM accounts
    LEFT JOIN (SELECT account_id, COUNT(*) AS held, SUM(size) AS bytes
      FROM messages JOIN mailboxes ON mailboxes.id = mailbox_id GROUP BY account_id) AS counted
    ON account_id = accounts.id
    WHERE used_messages <> COALESCE(held, 0) OR used_bytes <> COALESCE(bytes, 0)`,
  "it is queued, and its content is missing": `SELECT id AS queue_id FROM queue_messages
    WHERE NOT EXISTS (SELECT 1 FROM bodies WHERE bodies.id = body_id)`,
  "it has recipients, but is not in the queue": `SELECT DISTINCT message_id AS queue_id
    FROM queue_recipients
    WHERE NOT EXISTS (SELECT 1 FROM queue_messages WHERE id = message_id)`,
  "it is waiting, but its destination is never due": `SELECT DISTINCT message_id AS queue_id
    FROM queue_recipients WHERE next_attempt_at IS NOT NULL AND NOT EXISTS
      (SELECT 1 FROM queue_destinations WHERE destination = queue_recipients.destination)`,
};

async function findPlaces(
  snapshot: Snapshot,
  problem: string,
  query: string,
  ...parameters: number[]
): Promise<Damage[]> {
  const places = await snapshot.all<Omit<Damage, "problem">>(
    `${query} LIMIT ${MAX_NAMED}`,
    ...parameters,
  );
  return places.map((place) => ({ ...place, problem }));
}

export async function findBrokenRules(snapshot: Snapshot): Promise<Damage[]> {
  const found: Damage[] = [];
  for (const [problem, query] of Object.entries(RULES)) {
    found.push(...(await findPlaces(snapshot, problem, query)));
  }
  return found;
}

/** `problem` for each message that has this body. None if the body has been purged meanwhile. */
export async function placeBodyDamage(
  snapshot: Snapshot,
  { bodyId, problem }: { bodyId: number; problem: string },
): Promise<Damage[]> {
  const uses = [
    [problem, `${MESSAGES} WHERE emails.body_id = ?`],
    [`it is expunged, and ${problem}`, `${EXPUNGED} WHERE emails.body_id = ?`],
    [problem, "SELECT id AS queue_id FROM queue_messages WHERE body_id = ?"],
  ] as const;
  const found: Damage[] = [];
  for (const [text, query] of uses) {
    found.push(...(await findPlaces(snapshot, text, query, bodyId)));
  }
  return found;
}

export async function measureBodies(
  snapshot: Snapshot,
): Promise<{ count: number; lastId: number }> {
  const query = "SELECT COUNT(*), COALESCE(MAX(id), 0) FROM bodies";
  const [[count, lastId] = [0, 0]] = await snapshot.values<[number, number]>(query);
  return { count, lastId };
}

export interface StoredBody {
  readonly id: number;
  readonly size: number;
  readonly sha256: Uint8Array;
  readonly file: string | null;
  readonly data: Uint8Array | null;
}

/** A page holds at most 8 MB, as a body in the database has at most 128 KB. */
export function pageBodies(
  snapshot: Snapshot,
  { after, lastId }: { after: number; lastId: number },
): Promise<StoredBody[]> {
  return snapshot.all<StoredBody>(
    `SELECT id, size, sha256, file, data FROM bodies LEFT JOIN body_data ON body_id = id
     WHERE id > ? AND id <= ? ORDER BY id LIMIT 64`,
    after,
    lastId,
  );
}
