// Makes signatures from the very strings that the search keys compare.
import { fieldValue } from "../../../message/header.ts";
import type { Signature } from "../../../store/mail/search-index.ts";
import type { Store } from "../../../store/store.ts";
import { Message } from "../../selected/message.ts";
import type { Pace } from "../criterion.ts";
import { fold, foldFields, foldValue, readText, searchedParts, writeAddresses } from "../text.ts";
import { RunSet } from "./signature.ts";

/** A run can begin this far back in the piece before. */
const OVERLAP = 3;
/** A commit is made once it has this many signatures, or this many bytes of them. */
const MAX_BATCH_COUNT = 500;
const MAX_BATCH_BYTES = 256 * 1024;

async function makeSignature(message: Message, pace: Pace): Promise<Uint8Array | null> {
  const runs = new RunSet();
  const { structure } = message;
  const { subject = "", from, to, cc, bcc } = structure.envelope ?? {};
  runs.addText(foldValue(subject), "header");
  for (const entries of [from, to, cc, bcc]) {
    runs.addText(foldValue(writeAddresses(entries ?? [])), "header");
  }

  for (const { part, headerPlace, hasText } of searchedParts(structure)) {
    const fields = await message.readFields(part);
    for (const text of foldFields(fields)) runs.addText(text, headerPlace);
    // HEADER decodes a value without its name, which matters if that could start an encoded word.
    for (const field of fields) {
      if (field.name.includes("=?")) runs.addText(foldValue(fieldValue(field)), headerPlace);
    }
    let text = "";
    for await (const piece of hasText ? readText(message, part) : []) {
      text = text.slice(-OVERLAP) + fold(piece);
      runs.addText(text, "body");
      if (runs.isFull) return null;
      await pace();
    }
    await pace();
  }
  return runs.toSignature();
}

export interface IndexedBatch {
  /** Where the next batch goes on. Undefined if there was nothing left. */
  readonly lastEmailId?: number;
  readonly count: number;
  /** How many of them could not be read. Each search will try them itself. */
  readonly unreadable: number;
}

/** Indexes the next emails after this id, in one commit. `pace` may throw to give up. */
export async function indexBatch(store: Store, after: number, pace: Pace): Promise<IndexedBatch> {
  const signatures: Signature[] = [];
  let lastEmailId: number | undefined;
  let bytes = 0;
  let unreadable = 0;
  while (signatures.length < MAX_BATCH_COUNT && bytes < MAX_BATCH_BYTES) {
    const rows = await store.read("readEmailsToIndex", lastEmailId ?? after);
    if (rows.length === 0) break;
    for (const row of rows) {
      const message = new Message(0, row, store.bodies);
      const bits = await makeSignature(message, pace).catch(() => undefined);
      await pace();
      if (bits === undefined) unreadable++;
      signatures.push({ emailId: message.emailId, bits: bits ?? null });
      bytes += bits?.length ?? 0;
      lastEmailId = message.emailId;
    }
  }
  if (signatures.length > 0) await store.write("saveSignatures", signatures);
  return { lastEmailId, count: signatures.length, unreadable };
}
