// Finds the folders of a Maildir. Maildir++ has .Work.Plans beside cur/; the fs layout, Work/Plans.
import { dirname, resolve } from "node:path";
import { fromByteString } from "../../message/header.ts";
import type { Directory } from "../mail/directory.ts";
import { mailboxNameOf } from "../mail/names.ts";
import { attempt, type Report, type SourceFolder } from "../mail/source.ts";
import { MAX_SUBSCRIPTIONS_BYTES, parseSubscriptions } from "../mail/subscriptions.ts";
import { MaildirFolder } from "./folder.ts";

const PARTS = ["cur", "new", "tmp"];
const MAX_DEPTH = 32;

function holdsMail(directory: Directory): boolean {
  return directory.stat("cur") !== undefined || directory.stat("new") !== undefined;
}

/** A home or a whole domain has Maildirs in it too, but must not be taken for one user's folders. */
export function isMaildir(top: Directory): boolean {
  if (holdsMail(top)) return true;
  const names = top.list();
  return ["INBOX", "subscriptions", "dovecot-uidvalidity"].some((name) => names.includes(name));
}

/** A second name for a folder beside it holds no other mail, and nor does a file of Dovecot's. */
function reportLink(directory: Directory, name: string, report: Report): void {
  const place = directory.pathOf(name);
  const target = resolve(directory.path, fromByteString(directory.readLink(name)));
  if (dirname(target) === directory.path || /^\.?dovecot[.-]/.test(name)) {
    report.note(`${place} is a symbolic link, and was passed over.`);
  } else {
    report.problem(`${place}: it is a symbolic link, and those are not followed`);
  }
}

function* walk(directory: Directory, path: string[], report: Report): Generator<SourceFolder> {
  const [first = "INBOX", ...below] = path;
  const levels = first.startsWith(".")
    ? [...first.slice(1).split("."), ...below]
    : [first, ...below];
  if (holdsMail(directory)) {
    const origin = `maildir ${path.join("/")}`;
    using folder = attempt(
      report,
      directory.path,
      () => new MaildirFolder(directory, origin, mailboxNameOf(levels), report),
    );
    if (folder) yield folder;
  }
  for (const name of attempt(report, directory.path, () => directory.list().sort()) ?? []) {
    if (PARTS.includes(name) && holdsMail(directory)) continue;
    const place = directory.pathOf(name);
    const entry = attempt(report, place, () => directory.stat(name));
    if (entry?.isSymbolicLink() && !name.endsWith(".sieve")) reportLink(directory, name, report);
    if (!entry?.isDirectory()) continue;
    if (path.length === MAX_DEPTH) {
      report.problem(`${place}: it lies more than ${MAX_DEPTH} levels deep`);
      continue;
    }
    using child = attempt(report, place, () => directory.child(name));
    if (child) yield* walk(child, [...path, name], report);
  }
}

/** Each folder is open until the next is asked for. */
export function* maildirFolders(top: Directory, report: Report): Generator<SourceFolder> {
  let hasFolder = holdsMail(top);
  for (const folder of walk(top, [], report)) {
    hasFolder = true;
    yield folder;
  }
  if (hasFolder) return;
  const advice = "mbox needs `pillarbox import mbox`, and dbox `pillarbox sync`";
  report.problem(`${top.path}: no folder of a Maildir was found in it; ${advice}`);
}

export function maildirSubscriptions(top: Directory, report: Report): string[] {
  const read = (name: string): Buffer | undefined =>
    attempt(report, top.pathOf(name), () => top.readFile(name, MAX_SUBSCRIPTIONS_BYTES));
  const dovecot = read("subscriptions");
  if (dovecot) {
    const isDotted = top
      .list()
      .some((name) => name.startsWith(".") && top.stat(name)?.isDirectory());
    return parseSubscriptions(dovecot, isDotted ? "." : "/");
  }
  const courier = parseSubscriptions(read("courierimapsubscribed") ?? Buffer.alloc(0), ".");
  return courier.map((name) => name.replace(/^INBOX\//, ""));
}
