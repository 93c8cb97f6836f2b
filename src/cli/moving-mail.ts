// What the commands that import and export mail share.
import { basename, dirname, resolve } from "node:path";
import { systemReason } from "../config/text-file.ts";
import { Directory } from "../import/mail/directory.ts";
import { type Exporter, listFolders } from "../import/mail/exporter.ts";
import { type FolderResult, type ImportContext, importFolder } from "../import/mail/importer.ts";
import { currentRights, type Rights, setUserKeepingRights } from "../import/mail/rights.ts";
import type { Report, SourceFolder } from "../import/mail/source.ts";
import { errorCode, withoutTerminalControls } from "../log/logger.ts";
import { toByteString } from "../message/header.ts";
import { applyDefaultFolders } from "../server/housekeeping.ts";
import type { Parts } from "../server/parts.ts";
import { StoreRefusal } from "../store/errors.ts";
import { withAccount } from "./account.ts";
import { CommandError, type Invocation } from "./command.ts";
import { counted, jsonLine, print, tell } from "./output.ts";

export interface Move extends ImportContext {
  readonly parts: Parts;
  /** For the files outside the data folder. */
  readonly rights: Rights;
  /** Prints a folder's result as JSON or as text, whichever was asked for. */
  show(result: object, text: string): Promise<void>;
}

export const JSON_FLAG = { "--json": { help: "A line of JSON for each folder" } };

const PROGRESS_EVERY_MS = 5000;

class TerminalReport implements Report {
  problems = 0;
  private shownAt = performance.now();

  problem(text: string): void {
    this.problems++;
    this.note(text);
  }

  note(text: string): void {
    void tell(withoutTerminalControls(text));
  }

  progress(folder: string, done: number, total: number): void {
    if (performance.now() - this.shownAt < PROGRESS_EVERY_MS) return;
    this.shownAt = performance.now();
    this.note(`${folder}: ${done} of ${total}`);
  }
}

/** The first operand is the user. Fails at the end if anything was left behind. */
export async function moveMail(
  invocation: Invocation,
  work: (move: Move) => Promise<void>,
): Promise<void> {
  const report = new TerminalReport();
  let rights = currentRights();
  // A reader that has seen enough, such as `head`, must not end the move half way.
  const show = (result: object, text: string): Promise<void> =>
    print(invocation.flags.has("--json") ? jsonLine(result) : withoutTerminalControls(text)).catch(
      () => {},
    );
  await withAccount(
    invocation,
    invocation.operands[0] ?? "",
    async (account, parts) => {
      await applyDefaultFolders(parts);
      const minFreeSpace = parts.config().store.min_free_space;
      await work({ store: parts.store, account, minFreeSpace, report, parts, rights, show });
    },
    (uid) => {
      rights = setUserKeepingRights(uid);
    },
  );
  if (report.problems === 0) return;
  throw new CommandError("dataError", `done, but for ${counted(report.problems, "problem")} above`);
}

/** For a path that the admin gave. */
export function openGiven<Opened>(
  path: string,
  exit: "noInput" | "cannotCreate" | "dataError",
  open: () => Opened,
): Opened {
  try {
    return open();
  } catch (error) {
    const kind = errorCode(error) === "EACCES" ? "noPermission" : exit;
    throw new CommandError(kind, `cannot use ${path}: ${systemReason(error)}`);
  }
}

function describe({ folder, added, flags_changed, failed, messages }: FolderResult): string {
  const changes = [
    `${added} added`,
    flags_changed > 0 && `${flags_changed} with changed flags`,
    failed > 0 && `${failed} failed`,
  ];
  return `${folder}: ${changes.filter(Boolean).join(", ")}; it holds ${counted(messages, "message")}.`;
}

/** Returns their names. */
export async function importFolders(
  move: Move,
  folders: Iterable<SourceFolder>,
): Promise<string[]> {
  const names: string[] = [];
  const { store, account, report } = move;
  let added = 0;
  for (const folder of folders) {
    try {
      const result = await importFolder(move, folder);
      added += result.added;
      names.push(folder.name);
      await move.show(result, describe(result));
    } catch (error) {
      if (!(error instanceof StoreRefusal)) throw error;
      report.problem(`${folder.name}: ${error.message}`);
    }
  }
  const { messages, bytes } = await store.read("readUsageByName", account);
  const holdings = `${counted(messages, "message")} of ${bytes} bytes`;
  report.note(`Added ${counted(added, "message")}. ${account} now has ${holdings}.`);
  return names;
}

function openEmpty(rights: Rights, path: string): Directory {
  using parent = Directory.open(rights, dirname(resolve(path)));
  const name = toByteString(basename(resolve(path)));
  if (!parent.stat(name)) parent.makeChild(name);
  const top = Directory.open(rights, path);
  if (top.list().every((entry) => entry === "lost+found")) return top;
  top[Symbol.dispose]();
  throw new Error("it is not empty, and an export overwrites nothing");
}

/** The second operand is the directory to fill. */
export function exportMail(invocation: Invocation, exporter: Exporter): Promise<void> {
  return moveMail(invocation, async (move) => {
    const path = invocation.operands[1] ?? "";
    using top = openGiven(path, "cannotCreate", () => openEmpty(move.rights, path));
    const { mailboxes, subscriptions } = await listFolders(move);
    let total = 0;
    for (const mailbox of mailboxes) {
      const messages = await exporter.writeFolder(move, top, mailbox);
      total += messages;
      const folder = mailbox.name;
      await move.show({ folder, messages }, `${folder}: ${counted(messages, "message")}.`);
    }
    await exporter.finish(move, top, subscriptions);
    top.sync();
    move.report.note(`Wrote ${counted(total, "message")} to ${top.path}.`);
  });
}
