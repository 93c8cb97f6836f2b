import { createHmac, randomBytes } from "node:crypto";
import { Mutex } from "../base/mutex.ts";
import { parseStoredPassword } from "../config/stored-password.ts";
import { CryptThread } from "./schemes/crypt-thread.ts";
import { verifyPassword } from "./schemes/verify.ts";

/** 19 MiB and two passes: the lightest Argon2id setting that OWASP advises, and fit for a Pi. */
const ARGON2 = { algorithm: "argon2id", memoryCost: 19_456, timeCost: 2 } as const;

export const MAX_PASSWORD_BYTES = 1024;

const MAX_WAITING_CHECKS = 500;
const MAX_REMEMBERED = 10_000;
const REMEMBER_MS = 5 * 60_000;

export function hashPassword(password: string): Promise<string> {
  return Bun.password.hash(password, ARGON2);
}

/** To crypt(3) and LDAP servers a zero byte ends a password, and an empty one binds as nobody. */
export function isPossiblePassword(password: string): boolean {
  const fits = Buffer.byteLength(password) <= MAX_PASSWORD_BYTES;
  return fits && password !== "" && !password.includes("\0");
}

/** Checks one password at a time, off the event loop, so memory holds one hash's worth at most. */
export class PasswordChecker {
  private readonly turns = new Mutex();
  private readonly thread = new CryptThread();
  /** Keyed digests of recent matches, never the passwords. A new hash matches none of them. */
  private readonly remembered = new Map<string, number>();
  private readonly secret = randomBytes(32);

  constructor(private readonly now: () => number) {}

  async check(password: string, hash: string): Promise<"match" | "mismatch" | "busy"> {
    const stored = parseStoredPassword(hash);
    if (!stored || !isPossiblePassword(password)) return "mismatch";
    const key = createHmac("sha256", this.secret).update(`${hash}\0${password}`).digest("base64");
    // Also for a remembered password, or "busy" would mean "wrong", with no delay and no ban.
    if (this.turns.length >= MAX_WAITING_CHECKS) return "busy";
    if (this.remembers(key)) return "match";
    return this.turns.take(async () => {
      if (this.remembers(key)) return "match";
      if (!(await verifyPassword(password, stored, this.thread))) return "mismatch";
      if (this.remembered.size >= MAX_REMEMBERED) this.remembered.clear();
      this.remembered.set(key, this.now());
      return "match";
    });
  }

  private remembers(key: string): boolean {
    const age = this.now() - (this.remembered.get(key) ?? Number.NEGATIVE_INFINITY);
    return age >= 0 && age < REMEMBER_MS;
  }
}
