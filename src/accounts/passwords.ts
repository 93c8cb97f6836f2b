// Hashing and checking passwords in every stored scheme, with the arithmetic of SCRAM (RFC 5802 §3).

import { createHash, createHmac, pbkdf2, randomBytes, timingSafeEqual } from "node:crypto";
import { promisify } from "node:util";
import { BoundedMap } from "../base/bounded-map.ts";
import { Mutex } from "../base/mutex.ts";
import { WorkerThread } from "../base/worker.ts";
import {
  parseStoredPassword,
  type ScramKeys,
  type StoredPassword,
} from "../config/stored-password.ts";

export type ScramSalting = Pick<ScramKeys, "algorithm" | "iterations" | "salt">;

export const deriveKey = promisify(pbkdf2);

/** RFC 3454 §B.1 */
const MAPPED_TO_NOTHING =
  /[\u00ad\u1806\u200b\u2060\ufeff]|\u034f|[\u180b-\u180d]|\u200c|\u200d|[\ufe00-\ufe0f]/g;

/** The mapping and normalization of SASLprep (RFC 4013 §2). Nothing is prohibited. */
export function preparePassword(password: string): string {
  return password
    .replace(MAPPED_TO_NOTHING, "")
    .replace(/\p{Zs}/gu, " ")
    .normalize("NFKC");
}

/** Whether SCRAM-SHA-256 can check a password against this. */
export function worksWithScram(secret = ""): boolean {
  const stored = parseStoredPassword(secret);
  return stored?.kind === "plain" || (stored?.kind === "scram" && stored.algorithm === "sha256");
}

/** As `doveadm pw` salts, and the least that RFC 7677 §4 allows. */
export function newSalting(): ScramSalting {
  return { algorithm: "sha256", iterations: 4096, salt: randomBytes(16) };
}

export async function deriveScramKeys(
  password: string,
  { algorithm, iterations, salt }: ScramSalting,
): Promise<ScramKeys> {
  const length = algorithm === "sha1" ? 20 : 32;
  const salted = await deriveKey(password, salt, iterations, length, algorithm);
  const clientKey = createHmac(algorithm, salted).update("Client Key").digest();
  const storedKey = createHash(algorithm).update(clientKey).digest();
  const serverKey = createHmac(algorithm, salted).update("Server Key").digest();
  return { kind: "scram", algorithm, iterations, salt, storedKey, serverKey };
}

/** A password in the stored form of SCRAM-SHA-256. */
export async function hashForScram(password: string, salting = newSalting()): Promise<string> {
  const keys = await deriveScramKeys(preparePassword(password), salting);
  const encoded = [keys.salt, keys.storedKey, keys.serverKey].map((key) => key.toString("base64"));
  return `{SCRAM-SHA-256}${[keys.iterations, ...encoded].join(",")}`;
}

export interface CryptRequest {
  readonly password: string;
  readonly setting: string;
}

/** bcrypt reads no more. Bun would hash a longer password first, which no other program does. */
const BCRYPT_BYTES = 72;

/** Takes the same time wherever the two differ, and tells nothing of their lengths. */
export function isSameSecret(one: Buffer | string, other: Buffer | string): boolean {
  const digest = (secret: Buffer | string): Buffer => createHash("sha256").update(secret).digest();
  return timingSafeEqual(digest(one), digest(other));
}

/** Dovecot hashes a password as it was typed, and gsasl after SASLprep. */
async function matchesScram(password: string, stored: ScramKeys): Promise<boolean> {
  for (const form of new Set([password, preparePassword(password)])) {
    const { storedKey } = await deriveScramKeys(form, stored);
    if (isSameSecret(storedKey, stored.storedKey)) return true;
  }
  return false;
}

/** Whatever is slow runs on another thread. */
async function verifyPassword(
  password: string,
  stored: StoredPassword,
  thread: WorkerThread<CryptRequest>,
): Promise<boolean> {
  switch (stored.kind) {
    case "plain":
      return isSameSecret(password, stored.password);
    case "digest": {
      const digest = createHash(stored.algorithm).update(password).update(stored.salt).digest();
      return isSameSecret(digest, stored.digest);
    }
    case "argon2":
      return Bun.password.verify(password, stored.hash);
    case "bcrypt":
      return Bun.password.verify(Buffer.from(password).subarray(0, BCRYPT_BYTES), stored.hash);
    case "crypt":
      return isSameSecret(
        await thread.ask<string>({ password, setting: stored.hash }),
        stored.hash,
      );
    case "pbkdf2": {
      const { salt, iterations, digest, algorithm } = stored;
      const derived = await deriveKey(password, salt, iterations, digest.length, algorithm);
      return isSameSecret(derived, digest);
    }
    case "scram":
      return matchesScram(password, stored);
  }
}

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
  private readonly mutex = new Mutex();
  private readonly thread = new WorkerThread<CryptRequest>("accounts/crypt-worker.ts");
  /** Keyed digests of recent matches, never the passwords. A new hash matches none of them. */
  private readonly remembered = new BoundedMap<string, number>(MAX_REMEMBERED);
  private readonly secret = randomBytes(32);

  constructor(private readonly now: () => number) {}

  async check(password: string, hash: string): Promise<"match" | "mismatch" | "busy"> {
    const stored = parseStoredPassword(hash);
    if (!stored || !isPossiblePassword(password)) return "mismatch";
    const key = createHmac("sha256", this.secret).update(`${hash}\0${password}`).digest("base64");
    // Also for a remembered password, or "busy" would mean "wrong", with no delay and no ban.
    if (this.mutex.length >= MAX_WAITING_CHECKS) return "busy";
    if (this.remembers(key)) return "match";
    return this.mutex.take(async () => {
      if (this.remembers(key)) return "match";
      if (!(await verifyPassword(password, stored, this.thread))) return "mismatch";
      this.remembered.set(key, this.now());
      return "match";
    });
  }

  private remembers(key: string): boolean {
    const age = this.now() - (this.remembered.get(key) ?? Number.NEGATIVE_INFINITY);
    return age >= 0 && age < REMEMBER_MS;
  }
}
