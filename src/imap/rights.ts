// What each right of RFC 4314 §2.1 allows, beyond the command that it stands for.
import { FLAG, type Flags } from "../store/mail/flags.ts";
import { CommandError, no } from "./reply.ts";

export function hasAllRights(rights: string, needed: string): boolean {
  return [...needed].every((right) => rights.includes(right));
}

export function hasAnyRight(rights: string, wanted: string): boolean {
  return [...wanted].some((right) => rights.includes(right));
}

export function notAllowed(): CommandError {
  return new CommandError(no("[NOPERM] You lack the right to do this"));
}

/** The bits of the system flags that may be changed. Keywords need "w". */
export function changeableFlags(rights: string): number {
  const seen = rights.includes("s") ? FLAG.seen : 0;
  const deleted = rights.includes("t") ? FLAG.deleted : 0;
  const others = rights.includes("w") ? FLAG.answered | FLAG.flagged | FLAG.draft : 0;
  return seen | deleted | others;
}

/** Flags that may not be set are left out, and fail no command (RFC 4314 §4). */
export function permittedFlags(rights: string, { flags, keywords }: Flags): Flags {
  return { flags: flags & changeableFlags(rights), keywords: rights.includes("w") ? keywords : "" };
}
