import { errorCode, errorText } from "../base/errors.ts";

/** The store could not do its job just now. Nothing was acknowledged, so the answer is 4xx. */
export class StoreError extends Error {
  constructor(
    readonly kind: "full" | "unavailable",
    message: string,
  ) {
    super(message);
  }
}

/**
 * An operation declined, as for a folder that does not exist. Its changes are undone, and the
 * message is fit to show to the user.
 */
export class StoreRefusal extends Error {
  constructor(
    readonly reason: string,
    message: string,
  ) {
    super(message);
  }
}

const FULL_CODES = ["SQLITE_FULL", "ENOSPC", "EDQUOT", "EFBIG"];

export function toStoreError(error: unknown): StoreError {
  if (error instanceof StoreError) return error;
  const isFull = FULL_CODES.includes(errorCode(error) ?? "");
  return new StoreError(isFull ? "full" : "unavailable", errorText(error));
}
