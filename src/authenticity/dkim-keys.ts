// The DKIM keys of the hosted domains. Each is made once and kept in data_dir/dkim/.
import { createPrivateKey, createPublicKey, generateKeyPair, type KeyObject } from "node:crypto";
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { promisify } from "node:util";
import type { Config } from "../config/schema.ts";
import { errorText } from "../log/logger.ts";
import { readOrCreatePrivateFile } from "../store/private-files.ts";

export type DkimAlgorithm = "rsa" | "ed25519";

export interface DkimKey {
  readonly domain: string;
  readonly selector: string;
  readonly algorithm: DkimAlgorithm;
  readonly privateKey: KeyObject;
}

/** A TXT record to publish. */
export interface DkimRecord {
  readonly domain: string;
  readonly selector: string;
  readonly algorithm: DkimAlgorithm;
  /** Without the final dot. */
  readonly name: string;
  /** In one piece. An RSA record is longer than the 255 bytes that one DNS string holds. */
  readonly value: string;
}

/** Both, because many receivers cannot check Ed25519 yet (RFC 8463 §6). */
const SELECTORS = [
  { selector: "rsa1", algorithm: "rsa" },
  { selector: "ed1", algorithm: "ed25519" },
] as const;

const RSA_BITS = 2048;

async function generateKey(algorithm: DkimAlgorithm): Promise<string> {
  const generate = promisify(generateKeyPair);
  const { privateKey } =
    algorithm === "rsa"
      ? await generate("rsa", { modulusLength: RSA_BITS })
      : await generate("ed25519", {});
  return privateKey.export({ type: "pkcs8", format: "pem" }).toString();
}

type ReadKeyFile = (path: string, algorithm: DkimAlgorithm) => Promise<string>;

async function loadKeys(config: Config, domain: string, read: ReadKeyFile): Promise<DkimKey[]> {
  const keys: DkimKey[] = [];
  for (const { selector, algorithm } of SELECTORS) {
    const path = join(config.data_dir, "dkim", `${domain}.${selector}.pem`);
    try {
      const privateKey = createPrivateKey(await read(path, algorithm));
      const found = privateKey.asymmetricKeyType;
      if (found !== algorithm) throw new Error(`it holds an ${found} key`);
      keys.push({ domain, selector, algorithm, privateKey });
    } catch (error) {
      throw new Error(`cannot use ${path} as an ${algorithm} DKIM key in PEM: ${errorText(error)}`);
    }
  }
  return keys;
}

/** The keys of a hosted domain. Makes none: a key that nobody published would sign in vain. */
export function readDkimKeys(config: Config, domain: string): Promise<DkimKey[]> {
  return loadKeys(config, domain, (path) => readFile(path, "utf8"));
}

function readOrCreateKeyFile(path: string, algorithm: DkimAlgorithm): Promise<string> {
  return readOrCreatePrivateFile(path, () => generateKey(algorithm));
}

function toRecord({ domain, selector, algorithm, privateKey }: DkimKey): DkimRecord {
  const der = createPublicKey(privateKey).export({ type: "spki", format: "der" });
  // RFC 8463 §4.2: an Ed25519 key is published as its bare 32 bytes.
  const publicKey = algorithm === "rsa" ? der : der.subarray(-32);
  const value = `v=DKIM1; k=${algorithm}; p=${publicKey.toString("base64")}`;
  return { domain, selector, algorithm, name: `${selector}._domainkey.${domain}`, value };
}

/** The records of every hosted domain. Makes the keys that are missing. */
export async function dkimRecords(config: Config): Promise<DkimRecord[]> {
  const records: DkimRecord[] = [];
  for (const domain of new Set(config.domains)) {
    records.push(...(await loadKeys(config, domain, readOrCreateKeyFile)).map(toRecord));
  }
  return records;
}
