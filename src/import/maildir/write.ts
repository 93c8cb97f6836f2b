// Export as Maildir++, with the files from which Dovecot takes UIDs, keywords and subscriptions.
import { indexKeywords } from "../../store/mail/flags.ts";
import type { Mailbox } from "../../store/mail/mailbox-reads.ts";
import type { Directory } from "../mail/directory.ts";
import {
  type ExportContext,
  type Exporter,
  type StoredMessage,
  writeEach,
} from "../mail/exporter.ts";
import { encodeLevels, fitFileName } from "../mail/names.ts";
import { formatSubscriptions } from "../mail/subscriptions.ts";
import { formatKeywords, lettersOf, MAX_KEYWORDS } from "./flags.ts";
import { exportScripts } from "./scripts.ts";

/** A dot parts the levels, and a backslash before these digits would be read as an escape. */
const SPECIAL = /\.|^~|\\(?=2e|2f|5c|7e|6d)/gi;

/** Returns its size. */
async function writeDraft(tmp: Directory, name: string, message: StoredMessage): Promise<number> {
  using file = tmp.createFile(name);
  try {
    for await (const text of message.text) file.append(text);
    file.setTime(message.receivedAt);
    file.sync();
    return file.currentStats().size;
  } catch (error) {
    tmp.remove(name);
    throw error;
  }
}

async function fill(context: ExportContext, folder: Directory, mailbox: Mailbox): Promise<number> {
  using tmp = folder.ensureChild("tmp");
  using cur = folder.ensureChild("cur");
  using _new = folder.ensureChild("new");
  using uidList = folder.createFile("dovecot-uidlist");
  uidList.append(`3 V${mailbox.uidValidity} N${mailbox.uidNext}\n`);
  const used = new Map<string, string>();
  // The same in every export, so that importing a later one adds only what is new.
  const suffix = `V${mailbox.uidValidity}.pillarbox`;

  const written = await writeEach(context, mailbox, async (message) => {
    const { uid, uidl, receivedAt } = message;
    const draft = `${Math.max(0, Math.floor(receivedAt / 1000))}.U${uid}${suffix}`;
    const base = `${draft},S=${await writeDraft(tmp, draft, message)}`;
    for (const [key, keyword] of indexKeywords(message.keywords)) used.set(key, keyword);
    const listed = used.values().take(MAX_KEYWORDS).toArray();
    tmp.move(draft, cur, `${base}:2,${lettersOf(message, listed)}`);
    uidList.append(`${uid}${uidl ? ` P${uidl}` : ""} :${base}\n`);
  });

  const keywords = [...used.values()];
  const leftOut = keywords.splice(MAX_KEYWORDS);
  if (keywords.length > 0) folder.writeFile("dovecot-keywords", formatKeywords(keywords));
  if (leftOut.length > 0) {
    const limit = `a Maildir has room for ${MAX_KEYWORDS} keywords, and mbox for all`;
    context.report.problem(`${mailbox.name}: ${limit}; left out: ${leftOut.join(" ")}`);
  }
  for (const part of [uidList, cur, folder]) part.sync();
  return written;
}

export const maildirExporter: Exporter = {
  async writeFolder(context, top, mailbox): Promise<number> {
    if (mailbox.name === "INBOX") return fill(context, top, mailbox);
    const fullName = `.${encodeLevels(mailbox.name, SPECIAL).join(".")}`;
    const name = fitFileName(fullName);
    if (name !== fullName) context.report.note(`${mailbox.name} is too long, so it is in ${name}.`);
    else if (mailbox.name.includes(".")) {
      context.report.note(`${mailbox.name} is in ${name}: Dovecot needs its listescape plugin.`);
    }
    using folder = top.ensureChild(name);
    folder.writeFile("maildirfolder", "");
    return await fill(context, folder, mailbox);
  },

  async finish(context, top, subscriptions): Promise<void> {
    top.writeFile("subscriptions", formatSubscriptions(subscriptions, SPECIAL));
    await exportScripts(context, top);
  },
};
