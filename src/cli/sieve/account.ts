// What the `sieve` commands share.
import { loadConfig } from "../../config/load.ts";
import { decodeText } from "../../config/text-file.ts";
import { createLogger, errorText } from "../../log/logger.ts";
import { parseAddress } from "../../message/address.ts";
import { toByteString } from "../../message/header.ts";
import { createParts, type Parts } from "../../server/parts.ts";
import { readScriptFile } from "../../sieve/admin-scripts.ts";
import { describeFailure } from "../../sieve/filter.ts";
import { CompileError } from "../../sieve/language/problems.ts";
import { StoreRefusal } from "../../store/errors.ts";
import { CommandError, type Invocation } from "../command.ts";
import { configPath } from "../config-path.ts";
import { openStore } from "../data-folder.ts";

/** As a byte string. `-` is standard input. */
export async function readScript(path: string): Promise<string> {
  try {
    if (path !== "-") return await readScriptFile(path);
    return toByteString(decodeText(await Bun.stdin.bytes(), "standard input").text);
  } catch (error) {
    throw new CommandError("failure", errorText(error));
  }
}

/** Throws what is wrong with a script in the form for people, and any other error as it is. */
export function explainScriptError(error: unknown): never {
  const text = error instanceof CompileError ? error.describe() : describeFailure(error);
  throw text === undefined ? error : new CommandError("failure", text);
}

/** Read other files first: root gives up its rights here. */
export async function withAccount<Result>(
  invocation: Invocation,
  address: string,
  use: (account: string, parts: Parts) => Promise<Result>,
  setUser?: (uid: number) => void,
): Promise<Result> {
  const config = await loadConfig(configPath(invocation));
  const store = await openStore(config, setUser);
  try {
    const log = createLogger("error", (line) => void process.stderr.write(line));
    const parts = createParts({ config: () => config, store, log, now: Date.now });
    // Their connections would keep the command from ending.
    await using _accounts = parts.accounts;
    await using _tables = parts.tables;
    const parsed = parseAddress(address);
    const account = parsed && (await parts.router.findAccount(parsed));
    if (!account) throw new CommandError("noUser", `there is no user ${address}`);
    return await use(account.name, parts);
  } catch (error) {
    throw error instanceof StoreRefusal ? new CommandError("dataError", error.message) : error;
  } finally {
    await store.close();
  }
}
