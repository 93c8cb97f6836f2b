// Readers trust results that bear our name, so only we may write them (RFC 8601 §5).
import { fieldValue, type HeaderField } from "../message/header.ts";
import { joinTokens, splitTokens, tokenize, withoutComments } from "../message/tokens.ts";
import { leadingDomain, readLoosely } from "./loose-reading.ts";

/** No spelling of a host name needs more. */
const MAX_ID_LENGTH = 2048;

/** ARC-Authentication-Results has this before the authserv-id (RFC 8617 §4.1.1). */
const INSTANCE = /^i ?= ?\d+$/i;

function readAuthservId(value: string): string {
  const parts = splitTokens(withoutComments(tokenize(value, ";")), ";").map(joinTokens);
  const id = parts.find((part) => part !== "" && !INSTANCE.test(part)) ?? "";
  return id.trimStart().slice(0, MAX_ID_LENGTH);
}

export function claimsToBeOurs(field: HeaderField, hostname: string): boolean {
  if (!field.name.endsWith("authentication-results")) return false;
  const value = fieldValue(field);
  const id = readAuthservId(value);
  const readings = [
    id,
    readLoosely(id).replace(/ ?\. ?(?=\D)/g, "."),
    readAuthservId(readLoosely(value).replaceAll('"', " ")),
  ];
  return readings.some((reading) => leadingDomain(reading.slice(0, MAX_ID_LENGTH)) === hostname);
}
