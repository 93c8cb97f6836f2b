// How import and export tell the admin of what they meet on the way.
import { systemReason } from "../config/text-file.ts";

export interface Report {
  /** Something was left behind, so the command will end as a failure. */
  problem(text: string): void;
  note(text: string): void;
  progress(folder: string, done: number, total: number): void;
}

/** Reports a failure, and goes on. */
export function attempt<Result>(
  report: Report,
  place: string,
  work: () => Result,
): Result | undefined {
  try {
    return work();
  } catch (error) {
    report.problem(`${place}: ${systemReason(error)}`);
    return undefined;
  }
}
