// Whether PAM had more to say about a login than that its password is right.
import { existsSync } from "node:fs";
import { resolve } from "node:path";
import { readSettingsFile } from "../settings/files.ts";
import { words } from "../settings/rules.ts";

const GUARD =
  /^[ \t]*-?(?:auth|account)\b[^#\n]*\bpam_(?:listfile|access|succeed_if|shells|time|exec|oath|google_authenticator|yubico)\b/im;
const INCLUDE = /^[ \t]*(?:@include|-?(?:auth|account)[ \t]+(?:include|substack))[ \t]+(\S+)/gim;
const PROTOCOLS = ["imap", "pop3", "smtp", "sieve"];

/** `%s` and `*` stand for the protocol of each login. */
function servicesOf(args: string): string[] {
  const service = words(args).findLast((word) => /^(?:[\w.-]+|%L?s|\*|%\{\w+\})$/.test(word));
  return /^[%*]/.test(service ?? "") ? PROTOCOLS : [service ?? "dovecot"];
}

/** The name of the file in `folder` that has such a rule. `args` are those of the passdb. */
export async function findPamGuard(folder: string, args: string): Promise<string | undefined> {
  const files = new Set(
    servicesOf(args).map((name) => (existsSync(resolve(folder, name)) ? name : "other")),
  );
  for (const name of files) {
    const rules = await readSettingsFile(resolve(folder, name)).catch(() => "");
    if (GUARD.test(rules)) return name;
    for (const [, included = ""] of rules.matchAll(INCLUDE)) files.add(included);
  }
  return undefined;
}
