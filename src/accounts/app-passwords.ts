// Passwords that the server makes, one for each device. They are too random to guess, so a fast
// digest keeps them safe, and trying all of a user's costs no more than trying one.
import { createHash, randomInt } from "node:crypto";
import type { Store } from "../store/store.ts";
import { hashForScram, type ScramSalting } from "./schemes/scram-keys.ts";

/** Easy to type on a phone, with no two that look alike. Twenty of them hold 90 bits. */
const LETTERS = "abcdefghjkmnpqrstuvwxyz";
const GROUPS = 4;
const GROUP_LENGTH = 5;

/** Undefined for text that is no app password. Case, blanks and hyphens do not matter. */
function digestOf(typed: string): string | undefined {
  const letters = typed.toLowerCase().replace(/[\s-]/g, "");
  if (letters.length !== GROUPS * GROUP_LENGTH) return undefined;
  return createHash("sha256").update(letters).digest("hex");
}

export function isDeviceName(text: string): boolean {
  return /^[^\p{C}\p{Zl}\p{Zp}]{1,64}$/u.test(text);
}

/** Returns the password, which is kept nowhere. SCRAM has one salt for a user: `salting`. */
export async function createAppPassword(
  store: Store,
  account: string,
  device: string,
  salting: ScramSalting,
): Promise<string> {
  const group = (): string =>
    Array.from({ length: GROUP_LENGTH }, () => LETTERS[randomInt(LETTERS.length)]).join("");
  const password = Array.from({ length: GROUPS }, group).join("-");
  const scram = await hashForScram(password, salting);
  await store.write("addAppPassword", { account, device, digest: digestOf(password) ?? "", scram });
  return password;
}

/** The id of the account's app password that this is. */
export async function findAppPassword(
  store: Store,
  account: string,
  password: string,
): Promise<number | undefined> {
  const digest = digestOf(password);
  if (digest === undefined) return undefined;
  const known = await store.read("listAppPasswords", account);
  return known.find((one) => one.digest === digest)?.id;
}
