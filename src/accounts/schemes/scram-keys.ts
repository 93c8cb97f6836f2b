// The arithmetic of SCRAM (RFC 5802 §3).
import { createHash, createHmac, pbkdf2, randomBytes } from "node:crypto";
import { promisify } from "node:util";
import { parseStoredPassword, type ScramKeys } from "../../config/stored-password.ts";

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
