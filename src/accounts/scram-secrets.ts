// What SCRAM-SHA-256 can check a user against.
import { createHmac, randomBytes } from "node:crypto";
import { join } from "node:path";
import type { Config } from "../config/schema.ts";
import { parseStoredPassword, type ScramKeys } from "../config/stored-password.ts";
import { readOrCreatePrivateFile } from "../store/private-files.ts";
import type { Store } from "../store/store.ts";
import type { Entry } from "./directories/directory.ts";
import type { Evidence } from "./proofs.ts";
import {
  deriveScramKeys,
  newSalting,
  preparePassword,
  type ScramSalting,
} from "./schemes/scram-keys.ts";

const SALT_KEY_FILE = "scram-salt.key";

/** Makes it if it is missing. */
export function readSaltKey({ data_dir }: Config): Promise<string> {
  const make = (): string => randomBytes(32).toString("hex");
  return readOrCreatePrivateFile(join(data_dir, SALT_KEY_FILE), make);
}

export interface ScramSecret {
  readonly keys: ScramKeys;
  readonly evidence: Evidence;
}

function keysIn(secret = ""): ScramKeys | undefined {
  const stored = parseStoredPassword(secret);
  return stored?.kind === "scram" && stored.algorithm === "sha256" ? stored : undefined;
}

export class ScramSecrets {
  private saltKey?: string;

  constructor(
    private readonly config: () => Config,
    private readonly store: Store,
  ) {}

  /** Every name gets one, the same each time, so that it does not tell which names exist. */
  async salting(name: string, entry: Entry | undefined): Promise<ScramSalting> {
    const [oldest] = await this.store.read("listAppPasswords", entry?.name ?? "");
    const stored = keysIn(entry?.secret) ?? keysIn(oldest?.scram);
    if (stored) return stored;

    const { users } = this.config();
    this.saltKey ??= await readSaltKey(this.config());
    const model = keysIn(users.values().next().value?.password) ?? newSalting();
    const digest = createHmac("sha512", this.saltKey)
      .update(entry?.name ?? name)
      .digest();
    return { ...model, salt: digest.subarray(0, model.salt.length) };
  }

  /** The user's own secret, if it allows SCRAM, and those of their app passwords. */
  async secretsOf(entry: Entry, salting: ScramSalting): Promise<ScramSecret[]> {
    const stored = parseStoredPassword(entry.secret ?? "");
    const own =
      stored?.kind === "plain"
        ? await deriveScramKeys(preparePassword(stored.password.toString()), salting)
        : keysIn(entry.secret);
    const secrets: ScramSecret[] = own ? [{ keys: own, evidence: {} }] : [];
    for (const { id, scram } of await this.store.read("listAppPasswords", entry.name)) {
      const keys = keysIn(scram);
      if (keys) secrets.push({ keys, evidence: { appPasswordId: id } });
    }
    return secrets;
  }
}
