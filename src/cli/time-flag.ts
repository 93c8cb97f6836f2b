import { parseDuration } from "../config/values.ts";
import { CommandError, type Invocation } from "./command.ts";

/** In milliseconds, or undefined if the flag is not given. */
export function readTimeFlag({ flags }: Invocation, flag: string): number | undefined {
  const text = flags.get(flag);
  if (text === undefined) return undefined;
  const time = parseDuration(text.trim());
  if (time !== undefined) return time;
  throw new CommandError("usage", `${flag}: expected a time such as 30m, 4h or 5d`);
}
