import { createHash, timingSafeEqual } from "node:crypto";
import type { ScramKeys, StoredPassword } from "../../config/stored-password.ts";
import type { CryptThread } from "./crypt-thread.ts";
import { deriveKey, deriveScramKeys, preparePassword } from "./scram-keys.ts";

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
export async function verifyPassword(
  password: string,
  stored: StoredPassword,
  thread: CryptThread,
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
      return isSameSecret(await thread.crypt({ password, setting: stored.hash }), stored.hash);
    case "pbkdf2": {
      const { salt, iterations, digest, algorithm } = stored;
      const derived = await deriveKey(password, salt, iterations, digest.length, algorithm);
      return isSameSecret(derived, digest);
    }
    case "scram":
      return matchesScram(password, stored);
  }
}
