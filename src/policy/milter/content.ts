// Shows a milter a message: its fields one by one, then its body in pieces.
import type { HeaderField } from "../../message/header.ts";
import type { Arrived } from "../checker.ts";
import type { Link } from "./link.ts";
import type { Macros } from "./macros.ts";
import {
  type Decision,
  EVENTS,
  encodeStrings,
  MAX_SENT_SIZE,
  WANTS_LEADING_SPACE,
} from "./packets.ts";

/** Cut short rather than let a sender break the connection, and so choose the default action. */
function encodeField({ raw }: HeaderField, hasLeadingSpace: boolean): Buffer {
  const colon = raw.indexOf(":");
  const name = raw.slice(0, Math.min(colon, 998)).trimEnd();
  const value = raw.slice(colon + 1, -"\r\n".length).replaceAll("\r\n", "\n");
  const shown = hasLeadingSpace ? value : value.replace(/^ /, "");
  return encodeStrings(name, shown.slice(0, MAX_SENT_SIZE - name.length - 2));
}

/** Gives the decision of a milter that does not wait for the end. */
export async function showContent(
  link: Link,
  message: Arrived,
  macros: Macros,
): Promise<Decision | undefined> {
  for (const field of message.fields) {
    const decision = await link.tell("header", encodeField(field, link.has(WANTS_LEADING_SPACE)));
    if (decision.type === "skip") break;
    if (decision.type !== "continue") return decision;
  }
  const afterHeader = await link.tell("endOfHeader", undefined, macros);
  if (afterHeader.type !== "continue" && afterHeader.type !== "skip") return afterHeader;
  if (link.has(EVENTS.body.unwanted)) return undefined;

  for await (const chunk of message.body()) {
    for (let at = 0; at < chunk.length; at += MAX_SENT_SIZE) {
      const decision = await link.tell("body", chunk.subarray(at, at + MAX_SENT_SIZE));
      if (decision.type === "skip") return undefined;
      if (decision.type !== "continue") return decision;
    }
  }
  return undefined;
}
