export class DeadlineError extends Error {}

/** Stops waiting for `work`; it is the caller who has to end it. */
export async function withDeadline<Value>(work: Promise<Value>, timeoutMs: number): Promise<Value> {
  const { promise: late, reject } = Promise.withResolvers<never>();
  const fail = (): void => reject(new DeadlineError(`no answer within ${timeoutMs / 1000} s`));
  const timer = setTimeout(fail, timeoutMs);
  try {
    return await Promise.race([work, late]);
  } finally {
    clearTimeout(timer);
  }
}
