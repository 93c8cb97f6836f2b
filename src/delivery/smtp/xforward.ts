import type { QueuedMessage } from "../../store/queue/entries.ts";
import type { Delivery } from "../transport.ts";
import type { Session } from "./session.ts";

/** Tells a content filter whose mail this is, if it asks. Its answer changes nothing. */
export async function forwardClient(session: Session, message: QueuedMessage): Promise<void> {
  const wanted = session.extensions.get("XFORWARD") ?? [];
  const { ip = "", helo, protocol } = message.client ?? {};
  const attributes = {
    ADDR: ip.includes(":") ? `IPV6:${ip}` : ip,
    // Characters that are special in a header are not allowed, even encoded.
    HELO: helo?.replace(/[^\w.-]/g, "_"),
    PROTO: protocol,
    IDENT: message.id,
    SOURCE: message.internal ? "LOCAL" : "REMOTE",
  };
  const words = Object.entries(attributes)
    .filter(([name]) => wanted.includes(name))
    .map(([name, value]) => `${name}=${value || "[UNAVAILABLE]"}`);
  if (words.length > 0) await session.ask(`XFORWARD ${words.join(" ")}`, "XFORWARD");
}

/** The message comes back to us, so nothing is done to it yet that is meant for the outside. */
export function goesToFilter({ recipients }: Pick<Delivery, "recipients">): boolean {
  return recipients.every(({ forFilter }) => forFilter);
}
