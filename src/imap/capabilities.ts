import { mayLogInWithPassword, saslMechanisms } from "../accounts/sasl.ts";
import type { ImapState } from "./state.ts";

/** Listed before login too, because some clients never ask again. */
const ALWAYS = [
  "IMAP4rev1",
  "IMAP4rev2",
  "ACL",
  "BINARY",
  "CATENATE",
  "CHILDREN",
  "COMPRESS=DEFLATE",
  "CONDSTORE",
  "CONTEXT=SEARCH",
  "CONTEXT=SORT",
  "CREATE-SPECIAL-USE",
  "ENABLE",
  "ESEARCH",
  "ESORT",
  "ID",
  "IDLE",
  "LIST-EXTENDED",
  "LIST-STATUS",
  "LITERAL+",
  "METADATA",
  "MOVE",
  "MULTIAPPEND",
  "NAMESPACE",
  "NOTIFY",
  "OBJECTID",
  "PREVIEW",
  "QRESYNC",
  "QUOTA",
  "QUOTA=RES-MESSAGE",
  "QUOTA=RES-STORAGE",
  "RIGHTS=texk",
  "SASL-IR",
  "SAVEDATE",
  "SEARCHRES",
  "SORT",
  "SORT=DISPLAY",
  "SPECIAL-USE",
  "STATUS=SIZE",
  "THREAD=ORDEREDSUBJECT",
  "THREAD=REFERENCES",
  "THREAD=REFS",
  "UIDPLUS",
  "UNSELECT",
  "UTF8=ACCEPT",
  "WITHIN",
];

export function formatCapabilities({ user, client, dependencies }: ImapState): string {
  const names = [...ALWAYS, `APPENDLIMIT=${dependencies.config().smtp.max_message_size}`];
  if (!user) {
    if (!client.connection.tls) names.push("STARTTLS");
    if (!mayLogInWithPassword(client.connection)) names.push("LOGINDISABLED");
    const mechanisms = saslMechanisms(dependencies.accounts, client);
    names.push(...mechanisms.map((mechanism) => `AUTH=${mechanism}`));
  }
  return `CAPABILITY ${names.join(" ")}`;
}
