import { mayLogInWithPassword, saslMechanisms } from "../accounts/sasl.ts";
import type { ImapState } from "./state.ts";

/** Listed before login too, because some clients never ask again. */
const ALWAYS = [
  "IMAP4rev1",
  "CHILDREN",
  "CONTEXT=SEARCH",
  "ENABLE",
  "ESEARCH",
  "ESORT",
  "ID",
  "IDLE",
  "LITERAL+",
  "MOVE",
  "NAMESPACE",
  "PREVIEW",
  "QUOTA",
  "QUOTA=RES-MESSAGE",
  "QUOTA=RES-STORAGE",
  "SASL-IR",
  "SEARCHRES",
  "SORT",
  "SORT=DISPLAY",
  "SPECIAL-USE",
  "THREAD=ORDEREDSUBJECT",
  "THREAD=REFERENCES",
  "THREAD=REFS",
  "UIDPLUS",
  "UNSELECT",
  "WITHIN",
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
