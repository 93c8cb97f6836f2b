import type { Transaction } from "../sql.ts";
import type { NewBody } from "./body.ts";
import { packInline } from "./compression.ts";

export async function insertBody(transaction: Transaction, body: NewBody): Promise<number> {
  const id = await transaction.insert(
    "INSERT INTO bodies (size, sha256, file, structure) VALUES (?, ?, ?, ?)",
    body.size,
    body.sha256,
    body.file,
    body.structure,
  );
  if (body.data) {
    const data = body.data.length === body.size ? packInline(body.data) : body.data;
    await transaction.run("INSERT INTO body_data (body_id, data) VALUES (?, ?)", id, data);
  }
  return id;
}

/** Deletes a body if nothing refers to it. Its file is left to `sweepBodyFiles`. */
export async function releaseBody(transaction: Transaction, bodyId: number): Promise<void> {
  await transaction.run(
    `DELETE FROM bodies WHERE id = ?
       AND NOT EXISTS (SELECT 1 FROM emails WHERE body_id = bodies.id)
       AND NOT EXISTS (SELECT 1 FROM queue_messages WHERE body_id = bodies.id)`,
    bodyId,
  );
}
