import type { Snapshot } from "../sql.ts";

export interface ScriptName {
  readonly account: string;
  readonly name: string;
}

export interface ListedScript extends ScriptName {
  readonly active: boolean;
  /** It changes whenever the text does. */
  readonly digest: string;
}

/** One account's scripts, or everyone's. */
export async function listScripts(
  snapshot: Snapshot,
  account: string | undefined,
): Promise<ListedScript[]> {
  const rows = await snapshot.values<[string, string, number, string]>(
    `SELECT accounts.name, sieve_scripts.name, active, digest
     FROM sieve_scripts JOIN accounts ON accounts.id = account_id
     ${account === undefined ? "" : "WHERE accounts.name = ?"} ORDER BY 1, 2`,
    ...(account === undefined ? [] : [account]),
  );
  return rows.map(([account, name, active, digest]) => ({
    account,
    name,
    active: !!active,
    digest,
  }));
}

export function readScript(
  snapshot: Snapshot,
  { account, name }: ScriptName,
): Promise<{ source: Uint8Array; digest: string } | undefined> {
  return snapshot.get(
    `SELECT source, digest FROM sieve_scripts JOIN accounts ON accounts.id = account_id
     WHERE accounts.name = ? AND sieve_scripts.name = ?`,
    account,
    name,
  );
}

export async function isRemembered(
  snapshot: Snapshot,
  { account, key, now }: { account: string; key: string; now: number },
): Promise<boolean> {
  const query = `SELECT 1 FROM sieve_memories JOIN accounts ON accounts.id = account_id
    WHERE name = ? AND key = ? AND expires_at > ?`;
  return Boolean(await snapshot.get(query, account, key, now));
}
