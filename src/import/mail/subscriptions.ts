// Dovecot's list of subscriptions. Since version 2 of the file, tabs stand between the levels.
import { StoreRefusal } from "../../store/errors.ts";
import type { ImportContext } from "./importer.ts";
import { encodeLevels, mailboxNameOf } from "./names.ts";

export const MAX_SUBSCRIPTIONS_BYTES = 8 * 1024 * 1024;
const HEADER = "V\t2\n\n";

/** `separator` is that of the layout, which the first version has between the levels. */
export function parseSubscriptions(file: Buffer, separator: string): string[] {
  const text = file.toString("latin1").replace(/^\xef\xbb\xbf|\r(?=\n)/g, "");
  const isTabbed = text.startsWith(HEADER);
  const lines = text.slice(isTabbed ? HEADER.length : 0).split("\n");
  return lines
    .filter(Boolean)
    .map((line) => mailboxNameOf(line.split(isTabbed ? "\t" : separator)));
}

export function formatSubscriptions(names: readonly string[], special: RegExp): string {
  return HEADER + names.map((name) => `${encodeLevels(name, special).join("\t")}\n`).join("");
}

export async function subscribe(
  { store, account, report }: ImportContext,
  names: readonly string[],
): Promise<void> {
  for (const name of names) {
    await store.write("importSubscription", { account, name }).catch((error: unknown) => {
      if (!(error instanceof StoreRefusal)) throw error;
      report.problem(`the subscription to ${name}: ${error.message}`);
    });
  }
}
