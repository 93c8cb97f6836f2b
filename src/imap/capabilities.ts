import { mayLogInWithPassword, SASL_MECHANISMS } from "../accounts/sasl.ts";
import type { ImapState } from "./state.ts";

/** Listed before login too, because some clients never ask again. */
const ALWAYS = [
  "IMAP4rev1",
  "CHILDREN",
  "ENABLE",
  "ID",
  "IDLE",
  "LITERAL+",
  "MOVE",
  "NAMESPACE",
  "SASL-IR",
  "SPECIAL-USE",
  "UIDPLUS",
  "UNSELECT",
];

export function formatCapabilities({ user, visit: { connection } }: ImapState): string {
  const names = [...ALWAYS];
  if (!user) {
    if (!connection.tls) names.push("STARTTLS");
    if (!mayLogInWithPassword(connection)) names.push("LOGINDISABLED");
    else names.push(...SASL_MECHANISMS.map((mechanism) => `AUTH=${mechanism}`));
  }
  return `CAPABILITY ${names.join(" ")}`;
}
