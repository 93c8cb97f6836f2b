import { DirectoryError } from "../accounts/directories/directory.ts";
import type { Config } from "../config/schema.ts";
import { errorText, type Logger } from "../log/logger.ts";
import { type Verdict, verdict } from "../message/verdict.ts";
import { RoutingDeferred } from "../routing/lookups.ts";
import { StoreError } from "../store/errors.ts";

export function tooLarge(config: Config): Verdict {
  const text = `Message is larger than ${config.smtp.max_message_size} bytes`;
  return verdict(552, "5.3.4", text, config.locate("smtp", "max_message_size"));
}

export function noSpace(rule: string): Verdict {
  return verdict(452, "4.3.1", "Insufficient system storage, try again later", rule);
}

/** Whatever went wrong on our side, the sender keeps the mail and tries again. */
export function refusalFor(error: unknown, log: Logger): Verdict {
  if (error instanceof RoutingDeferred) return error.verdict;
  if (error instanceof DirectoryError) {
    log.error(error.message);
    return verdict(451, "4.3.0", "Cannot look up users now, try again later", error.rule);
  }
  if (error instanceof StoreError) log.error({ error: errorText(error) }, "the store failed");
  else log.error({ err: error }, "unexpected error");
  if (error instanceof StoreError && error.kind === "full") return noSpace("disk full");
  return verdict(451, "4.3.0", "Local problem, try again later", "local error");
}
