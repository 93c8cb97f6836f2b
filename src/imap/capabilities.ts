import { mayLogInWithPassword, saslMechanisms } from "../accounts/sasl.ts";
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
  "QUOTA",
  "QUOTA=RES-MESSAGE",
  "QUOTA=RES-STORAGE",
  "SASL-IR",
  "SPECIAL-USE",
  "UIDPLUS",
  "UNSELECT",
];

export function formatCapabilities({ user, visit, dependencies }: ImapState): string {
  const names = [...ALWAYS];
  if (!user) {
    if (!visit.connection.tls) names.push("STARTTLS");
    if (!mayLogInWithPassword(visit.connection)) names.push("LOGINDISABLED");
    const mechanisms = saslMechanisms(dependencies.accounts, visit);
    names.push(...mechanisms.map((mechanism) => `AUTH=${mechanism}`));
  }
  return `CAPABILITY ${names.join(" ")}`;
}
