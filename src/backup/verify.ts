// Looks for damage, beside a running server or without one. It mends nothing.
import { errorText } from "../base/errors.ts";
import type { BodyFiles } from "../store/bodies/files.ts";
import type { Damage, StoredBody } from "../store/damage.ts";
import type { Store } from "../store/store.ts";

/** Told how far a long piece of work has come. */
export type Progress = (what: string, done: number, total: number) => void;

export async function findBodyProblem(
  files: BodyFiles,
  body: StoredBody,
): Promise<string | undefined> {
  if (body.file === null && body.data === null) return "its content is missing";
  const hash = new Bun.CryptoHasher("sha256");
  try {
    for await (const chunk of files.stream(body)) hash.update(chunk);
  } catch (error) {
    return `it cannot be read: ${errorText(error)}`;
  }
  return hash.digest().equals(body.sha256) ? undefined : "it does not match its checksum";
}

/** Mail that arrives meanwhile is left out, so this always ends. Returns the number of bodies. */
export async function verifyStore(
  store: Store,
  report: (damage: Damage) => Promise<void>,
  progress: Progress,
): Promise<number> {
  for (const damage of await store.read("findBrokenRules", undefined)) await report(damage);

  const { count, lastId } = await store.read("measureBodies", undefined);
  let checked = 0;
  for (let after = 0; after < lastId; ) {
    const bodies = await store.read("pageBodies", { after, lastId });
    for (const body of bodies) {
      const problem = await findBodyProblem(store.bodies, body);
      const places = problem
        ? await store.read("placeBodyDamage", { bodyId: body.id, problem })
        : [];
      for (const damage of places) await report(damage);
      progress("checking messages", ++checked, count);
    }
    after = bodies.at(-1)?.id ?? lastId;
  }
  return checked;
}
