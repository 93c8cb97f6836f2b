// The DKIM keys of the hosted domains. Each is made once and kept in data_dir/dkim/.
import { createPrivateKey, createPublicKey, generateKeyPair, type KeyObject } from "node:crypto";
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

async function loadKey(path: string, algorithm: DkimAlgorithm): Promise<KeyObject> {
  try {
    const key = createPrivateKey(await readOrCreatePrivateFile(path, () => generateKey(algorithm)));
    if (key.asymmetricKeyType === algorithm) return key;
    throw new Error(`it holds an ${key.asymmetricKeyType} key`);
  } catch (error) {
    throw new Error(`cannot use ${path} as an ${algorithm} DKIM key in PEM: ${errorText(error)}`);
  }
}

/** The keys of one hosted domain. Makes those that are missing, and never replaces one. */
export async function loadDkimKeys(config: Config, domain: string): Promise<DkimKey[]> {
  const keys: DkimKey[] = [];
  for (const { selector, algorithm } of SELECTORS) {
    const path = join(config.data_dir, "dkim", `${domain}.${selector}.pem`);
    keys.push({ domain, selector, algorithm, privateKey: await loadKey(path, algorithm) });
  }
  return keys;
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
    records.push(...(await loadDkimKeys(config, domain)).map(toRecord));
  }
  return records;
}
