// Finds the folders of a Maildir. Maildir++ has .Work.Plans beside cur/; the fs layout, Work/Plans.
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
    if (entry?.isSymbolicLink() && !name.endsWith(".sieve")) {
      report.note(`${place} is a symbolic link, and was passed over.`);
    }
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
export function maildirFolders(top: Directory, report: Report): Iterable<SourceFolder> {
  return walk(top, [], report);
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
