// The version of all that is stored. docs/develop/store-format.md says what a change to it requires.
import { StoreError } from "./errors.ts";
import type { Snapshot } from "./sql.ts";

export const FORMAT_VERSION = 2;

/** `what` is such as "the store". */
export function refuseNewerFormat(what: string, version: number): void {
  if (version <= FORMAT_VERSION) return;
  const problem = `${what} has format ${version}, from a newer Pillarbox`;
  throw new StoreError("unavailable", `${problem}; this one reads up to ${FORMAT_VERSION}`);
}

/** The format of the store. Throws if it is a newer one. */
export async function readFormat(snapshot: Snapshot): Promise<number> {
  const row = await snapshot.get<{ version: number }>("SELECT version FROM store_format");
  const version = row?.version ?? FORMAT_VERSION;
  refuseNewerFormat("the store", version);
  return version;
}

/** Each commit asks again, because a newer release may have taken the store over meanwhile. */
export async function requireCurrentFormat(snapshot: Snapshot): Promise<void> {
  const version = await readFormat(snapshot);
  if (version === FORMAT_VERSION) return;
  const problem = `the store has format ${version}, from an earlier Pillarbox`;
  throw new StoreError("unavailable", `${problem}; \`pillarbox serve\` migrates it`);
}
