// What scripts ask for. Nothing is carried out until all of them have ended.
import type { HeaderField } from "../message/header.ts";
import type { Mailto } from "./addresses.ts";
import { LIMITS } from "./capabilities.ts";
import { ScriptError } from "./language/problems.ts";

export interface Filing {
  readonly kind: "store";
  /** Absent for `keep`. */
  readonly mailbox?: string;
  readonly create?: boolean;
  readonly specialUse?: string;
  readonly mailboxId?: string;
  readonly flags: readonly string[];
}

/** Its text is in byte strings, as is that of a Notify. */
export interface Vacation {
  readonly kind: "vacation";
  readonly reason: string;
  readonly subject?: string;
  readonly from?: string;
  readonly addresses: readonly string[];
  readonly isMime: boolean;
  readonly handle: string;
  readonly seconds: number;
}

export interface Notify {
  readonly kind: "notify";
  readonly mailto: Mailto;
  readonly from?: string;
  readonly message?: string;
  readonly importance: string;
}

export type Request =
  | Filing
  | Vacation
  | Notify
  | { readonly kind: "redirect"; readonly address: string }
  | { readonly kind: "reject"; readonly reason: string }
  | { readonly kind: "discard" };

/** The rule of the keep that no script asked for. */
export const IMPLICIT_KEEP = "implicit keep";

export type Action = Request & {
  /** `script:line` */
  readonly rule: string;
  /** The header as it was then (RFC 5293 §7). */
  readonly fields: readonly HeaderField[];
};

/** RFC 5429 §2.4 */
const EXCLUDED_BY_REJECT: readonly Request["kind"][] = ["store", "redirect", "vacation", "reject"];

function conflict(one: Request, other: Request): boolean {
  if (one.kind === "reject") return EXCLUDED_BY_REJECT.includes(other.kind);
  if (other.kind === "reject") return EXCLUDED_BY_REJECT.includes(one.kind);
  return one.kind === "vacation" && other.kind === "vacation";
}

function repeats(one: Request, other: Request): boolean {
  if (one.kind === "redirect" && other.kind === "redirect") return one.address === other.address;
  if (one.kind === "store" && other.kind === "store") {
    const fields = ["mailbox", "specialUse", "mailboxId"] as const;
    return fields.every((field) => one[field] === other[field]);
  }
  return one.kind === "discard" && other.kind === "discard";
}

function nameOf(action: Request): string {
  if (action.kind !== "store") return action.kind;
  return action.mailbox === undefined ? "keep" : "fileinto";
}

/** Throws a ScriptError if the action cannot join those that are there. */
export function addAction(actions: Action[], action: Action, maxRedirects: number): void {
  const conflicting = actions.find((other) => conflict(action, other));
  if (conflicting) {
    throw new ScriptError(
      `${nameOf(action)} cannot be used with the ${nameOf(conflicting)} at ${conflicting.rule}`,
    );
  }
  const earlier = actions.find((other) => repeats(action, other));
  if (earlier?.kind === "store" && action.kind === "store") {
    // RFC 5232 §3: the last flags win.
    const create = earlier.create || action.create;
    actions[actions.indexOf(earlier)] = { ...earlier, flags: action.flags, create };
  }
  if (earlier) return;

  const limits: Record<string, number> = { redirect: maxRedirects, notify: LIMITS.notifications };
  const limit = limits[action.kind] ?? LIMITS.actions;
  if (actions.length >= LIMITS.actions)
    throw new ScriptError(`the limit is ${LIMITS.actions} actions`);
  if (actions.filter(({ kind }) => kind === action.kind).length >= limit) {
    throw new ScriptError(`the limit is ${limit} ${action.kind} actions`);
  }
  actions.push(action);
}
