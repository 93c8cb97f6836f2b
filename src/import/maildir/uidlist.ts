// dovecot-uidlist gives each file's name, without its flags, a UID. Version 1 is also Courier's.
import { isUid } from "../mail/source.ts";

export interface ListedUid {
  readonly uid: number;
  readonly uidl?: string;
}

export interface UidList {
  readonly uidValidity: number;
  readonly uidNext: number;
  /** Lines that make no sense, or whose UID is not above those before. */
  readonly badLines: number;
}

const MAX_LINE_BYTES = 64 * 1024;

function* linesOf(chunks: Iterable<Buffer>): Generator<string> {
  let rest = "";
  for (const chunk of chunks) {
    const lines = (rest + chunk.toString("latin1")).split(/\r?\n/);
    rest = lines.pop() ?? "";
    if (rest.length > MAX_LINE_BYTES) throw new Error("it is not a list of UIDs");
    yield* lines;
  }
  if (rest !== "") yield rest;
}

function field(fields: readonly string[], letter: string): string | undefined {
  return fields.find((text) => text.startsWith(letter))?.slice(1);
}

/** The part of a file's name that stays when its flags change. */
export function baseName(name: string): string {
  const colon = name.indexOf(":");
  return colon < 0 ? name : name.slice(0, colon);
}

/** Undefined for an empty file. It may be long, so each entry goes to `visit`. */
export function readUidList(
  chunks: Iterable<Buffer>,
  visit: (base: string, listed: ListedUid) => void,
): UidList | undefined {
  const lines = linesOf(chunks);
  const header = lines.next().value as string | undefined;
  if (header === undefined) return undefined;
  const [version, ...fields] = header.replace(/^\xef\xbb\xbf/, "").split(" ");
  if (version !== "1" && version !== "3") throw new Error("its version is neither 1 nor 3");
  const [validity, next] = version === "1" ? fields : [field(fields, "V"), field(fields, "N")];
  const uidValidity = Number(validity);
  if (!isUid(uidValidity) && uidValidity !== 2 ** 32 - 1) throw new Error("it has no UIDVALIDITY");

  const pattern = version === "1" ? /^(\d+) ()(.+)$/s : /^(\d+) (?:(.*?) )??:(.+)$/s;
  let lastUid = 0;
  let badLines = 0;
  for (const line of lines) {
    const [, digits, extras = "", name = ""] = pattern.exec(line) ?? [];
    const uid = Number(digits);
    if (isUid(uid) && uid > lastUid) {
      visit(baseName(name), { uid, uidl: field(extras.split(" "), "P") });
      lastUid = uid;
    } else if (line !== "") badLines++;
  }
  // Dovecot appends lines without rewriting the header.
  const uidNext = Math.max(lastUid + 1, isUid(Number(next)) ? Number(next) : 1);
  return { uidValidity, uidNext, badLines };
}
