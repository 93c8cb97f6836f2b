// The machine's own accounts, from passwd(5) and shadow(5).
import type { DirectorySettings } from "../../config/sections/directories.ts";
import type { Line } from "../../tables/text-file.ts";
import { watchAccountFile } from "./account-file.ts";
import { accountName, type Directory, type DirectoryContext, type Entry } from "./directory.ts";
import { toEntry, toFields } from "./fields.ts";

const NOBODY_UID = 65_534;
const DAY_MS = 86_400_000;

type Records = Map<string, string[]>;

/** Whether the account has expired, or its password has and may no longer be changed. */
function hasExpired(shadow: string[], now: number): boolean {
  const today = Math.floor(now / DAY_MS);
  // An empty field gives NaN, for which every comparison is false.
  const days = (column: number): number => Number.parseInt(shadow[column] ?? "", 10);
  const [changed, maxAge, inactivity, expiry] = [days(2), days(4), days(6), days(7)];
  if (expiry > 0 && today >= expiry) return true;
  return changed > 0 && maxAge >= 0 && inactivity >= 0 && today >= changed + maxAge + inactivity;
}

export async function openSystemAccounts(
  settings: DirectorySettings<"system">,
  context: DirectoryContext,
): Promise<Directory> {
  const { config, now } = context;
  const split = (lines: Line[]): string[][] => lines.map(({ text }) => text.split(":"));
  const isPerson = ([, , uid]: string[]): boolean =>
    Number(uid) >= settings.min_uid && Number(uid) !== NOBODY_UID;

  const readPasswd = await watchAccountFile(settings.passwd_file, context, (lines): Records => {
    const people: Records = new Map();
    for (const columns of split(lines).filter(isPerson)) {
      const name = accountName(columns[0] ?? "", config);
      if (name && !people.has(name)) people.set(name, columns);
    }
    return people;
  });
  const readShadow = await watchAccountFile(
    settings.shadow_file,
    context,
    (lines): Records => new Map(split(lines).map((columns) => [columns[0] ?? "", columns])),
  );

  return {
    async find(name: string): Promise<Entry | undefined> {
      const [login, inPasswd] = (await readPasswd()).get(name) ?? [];
      if (login === undefined) return undefined;
      const shadow = (await readShadow()).get(login) ?? [];
      const password = inPasswd === "x" ? shadow[1] : inPasswd;
      const nologin = !password || hasExpired(shadow, now());
      return toEntry(name, toFields(Object.entries({ password, nologin })), config);
    },
    list: async () => [...(await readPasswd()).keys()],
  };
}
