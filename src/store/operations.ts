// Running an operation by its name, on either engine.
import type { Call, Outcome } from "./engine.ts";
import { StoreRefusal, toStoreError } from "./errors.ts";
import type { Transaction } from "./sql.ts";

/** All that reads.ts or writes.ts exports. */
type Operations = Record<string, (transaction: Transaction, input: never) => Promise<unknown>>;

export async function perform(
  operations: Operations,
  driver: Transaction,
  call: Call,
): Promise<Outcome> {
  const operation = operations[call.operation];
  if (!operation) throw new Error(`no store operation named ${call.operation}`);
  return { value: await operation(driver, call.input as never) };
}

export function outcomeOf(error: unknown): Outcome {
  if (error instanceof StoreRefusal) return { refusal: error.reason, message: error.message };
  const { kind, message } = toStoreError(error);
  return { failure: kind, message };
}
