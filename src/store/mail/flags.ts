// System flags are bits. Keywords are words with spaces between, and their letter case never matters.
import { StoreRefusal } from "../errors.ts";
import type { Transaction } from "../sql.ts";

export const FLAG = { answered: 1, flagged: 2, deleted: 4, seen: 8, draft: 16 } as const;

export interface Flags {
  readonly flags: number;
  readonly keywords: string;
}

export const NO_FLAGS: Flags = { flags: 0, keywords: "" };

const MAX_MAILBOX_KEYWORDS = 1000;
const MAX_KEYWORD_LENGTH = 128;
const MAX_MESSAGE_KEYWORD_BYTES = 2048;

export function splitKeywords(keywords: string): string[] {
  return keywords === "" ? [] : keywords.split(" ");
}

/** By their lower case. Of two spellings the first is kept. */
export function indexKeywords(...lists: string[]): Map<string, string> {
  const index = new Map<string, string>();
  for (const keyword of lists.flatMap(splitKeywords)) {
    const key = keyword.toLowerCase();
    if (!index.has(key)) index.set(key, keyword);
  }
  return index;
}

export function joinKeywords(index: ReadonlyMap<string, string>): string {
  return [...index.values()].join(" ");
}

export function checkMessageKeywords(keywords: string): void {
  if (keywords.length > MAX_MESSAGE_KEYWORD_BYTES) {
    const text = `The keywords of a message may take ${MAX_MESSAGE_KEYWORD_BYTES} bytes together`;
    throw new StoreRefusal("limit", text);
  }
}

async function keywordsInUse(transaction: Transaction, mailboxId: number): Promise<string> {
  const query = "SELECT DISTINCT keywords FROM messages WHERE mailbox_id = ?";
  const lists = await transaction.values<[string]>(query, mailboxId);
  return lists.reduce((all, [list]) => joinKeywords(indexKeywords(all, list)), "");
}

/** Adds keywords to the mailbox's list, and returns them as that list spells them. */
export async function defineKeywords(
  transaction: Transaction,
  mailbox: { readonly id: number; readonly keywords: string },
  keywords: string,
): Promise<string> {
  if (keywords === "") return "";
  const wanted = [...indexKeywords(keywords).keys()];
  if (wanted.some((keyword) => keyword.length > MAX_KEYWORD_LENGTH)) {
    throw new StoreRefusal("limit", `A keyword may have ${MAX_KEYWORD_LENGTH} characters`);
  }
  let defined = indexKeywords(mailbox.keywords, keywords);
  if (defined.size > MAX_MAILBOX_KEYWORDS) {
    defined = indexKeywords(await keywordsInUse(transaction, mailbox.id), keywords);
  }
  if (defined.size > MAX_MAILBOX_KEYWORDS) {
    throw new StoreRefusal("limit", `A mailbox may have ${MAX_MAILBOX_KEYWORDS} keywords`);
  }
  const list = joinKeywords(defined);
  if (list !== mailbox.keywords) {
    await transaction.run("UPDATE mailboxes SET keywords = ? WHERE id = ?", list, mailbox.id);
  }
  return wanted.map((key) => defined.get(key)).join(" ");
}
