// A search as a tree. It is first decided as far as flags, sizes and dates allow, so that contents
// are read only where the answer hangs on them.
import type { Detail } from "../../store/mail/message-reads.ts";
import { mostDetail } from "../selected/batches.ts";
import type { Message } from "../selected/message.ts";
import type { Range } from "../syntax/sequence-set.ts";
import type { Place } from "./text.ts";

/** Called between pieces of long work. */
export type Pace = () => Promise<void>;

/** A folded string that every message which passes a test has in one of these places. */
export interface Clue {
  readonly needle: string;
  readonly places: readonly Place[];
}

export type Criterion =
  | { readonly kind: "all" | "any"; readonly of: readonly Criterion[] }
  | { readonly kind: "not"; readonly of: Criterion }
  | {
      readonly kind: "flags";
      /** Set if the test is for these UIDs. */
      readonly uids?: readonly Range[];
      test(message: Message): boolean;
    }
  | {
      readonly kind: Exclude<Detail, "flags">;
      readonly clue?: Clue;
      test(message: Message, pace: Pace): boolean | Promise<boolean>;
    };

export function detailNeeded(criterion: Criterion): Detail {
  if ("test" in criterion) return criterion.kind;
  return mostDetail([criterion.of].flat().map(detailNeeded));
}

/** Undefined if that takes more than the "flags" detail. */
export function decideByFlags(criterion: Criterion, message: Message): boolean | undefined {
  if ("test" in criterion) return criterion.kind === "flags" ? criterion.test(message) : undefined;
  if (criterion.kind === "not") {
    const inner = decideByFlags(criterion.of, message);
    return inner === undefined ? undefined : !inner;
  }
  const decisive = criterion.kind === "any";
  let result: boolean | undefined = !decisive;
  for (const each of criterion.of) {
    const inner = decideByFlags(each, message);
    if (inner === decisive) return decisive;
    if (inner === undefined) result = undefined;
  }
  return result;
}

export async function decide(criterion: Criterion, message: Message, pace: Pace): Promise<boolean> {
  if ("test" in criterion) return criterion.test(message, pace);
  if (criterion.kind === "not") return !(await decide(criterion.of, message, pace));
  const decisive = criterion.kind === "any";
  for (const each of criterion.of) {
    if ((await decide(each, message, pace)) === decisive) return decisive;
    await pace();
  }
  return !decisive;
}
