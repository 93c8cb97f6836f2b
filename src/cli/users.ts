// What the `user` commands share.
import { hashPassword } from "../accounts/passwords.ts";
import { type Change, changeConfig, rehearseChange } from "../config/change.ts";
import { parseName } from "../config/checks/addresses.ts";
import { didYouMean } from "../config/nearest.ts";
import type { Config } from "../config/schema.ts";
import { isTable, type Key, type Table } from "../config/toml/keys.ts";
import { parseAddressKey } from "../message/address.ts";
import { CommandError } from "./command.ts";
import { readPasswordHash } from "./password-input.ts";

function writtenNames({ users }: Table): string[] {
  return isTable(users) ? Object.keys(users) : [];
}

/** The user's key in the file, which may spell the address in another letter case or IDN form. */
export function findUser(document: Table, address: string): Key | undefined {
  const wanted = parseAddressKey(address);
  const written = writtenNames(document).find((name) =>
    wanted ? parseName(name) === wanted : name === address,
  );
  return written === undefined ? undefined : ["users", written];
}

export function requireUser(document: Table, address: string): Key {
  const key = findUser(document, address);
  if (key) return key;
  const advice = didYouMean(address, writtenNames(document));
  throw new CommandError("noUser", `there is no user ${address}${advice}`);
}

/** Tries the change first, so that nobody types a password twice only to be refused. */
export async function changeWithPassword(
  path: string,
  changeFor: (hash: string) => Change,
): Promise<Config> {
  await rehearseChange(path, changeFor(await hashPassword(crypto.randomUUID())));
  return changeConfig(path, changeFor(await readPasswordHash()));
}
