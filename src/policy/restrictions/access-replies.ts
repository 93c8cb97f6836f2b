// The actions of access(5) that refuse.
import type { AccessSubject } from "../../config/policy/restriction.ts";
import { type Order, splitStatus } from "../table-actions.ts";
import { type Asked, type Objection, object } from "./question.ts";

const REFUSALS = new Map<string, [code: number, Objection["effect"], usualText: string]>([
  ["REJECT", [554, "reject", "Access denied"]],
  ["DEFER", [450, "reject", "Access denied"]],
  ["DEFER_IF_PERMIT", [450, "defer_if_permit", "Service unavailable"]],
  ["DEFER_IF_REJECT", [450, "defer_if_reject", "Service unavailable"]],
]);

/** RFC 3463 §3.2 has different details for a bad sender and a bad recipient. */
const AS_SENDER: Record<string, string> = { 1: "7", 2: "8", 3: "7", 4: "7", 5: "0", 6: "7" };
const AS_RECIPIENT: Record<string, string> = { 7: "3", 8: "2" };

/** One table may serve several lists. */
function fitStatus(status: string, subject: AccessSubject | undefined): string {
  const [kind, topic, detail = ""] = status.split(".");
  if (topic !== "1") return status;
  if (subject === "sender") return `${kind}.1.${AS_SENDER[detail] ?? detail}`;
  if (subject === "recipient") return `${kind}.1.${AS_RECIPIENT[detail] ?? detail}`;
  return `${kind}.0.0`;
}

export function objectionOf(asked: Asked, order: Order): Objection | undefined {
  const [code, effect, usualText = ""] = /^[45]\d\d$/.test(order.verb)
    ? ([Number(order.verb), "reject", "Access denied"] as const)
    : (REFUSALS.get(order.verb) ?? []);
  if (!code) return undefined;
  const { status = "5.7.1", text } = splitStatus(order.text);
  const { subject } = asked;
  return object(asked, subject, [code, fitStatus(status, subject), text || usualText], effect);
}
