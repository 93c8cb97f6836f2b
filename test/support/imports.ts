// Imports settings from files that a test gives, without a process.
import { mkdirSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { parse } from "smol-toml";
import { planDovecot } from "../../src/import/dovecot/import.ts";
import { planPostfix } from "../../src/import/postfix/import.ts";
import { mergePlan } from "../../src/import/settings/merge.ts";
import { Plan } from "../../src/import/settings/plan.ts";
import { scratchFolder } from "./folder.ts";

type Files = Record<string, string>;

export const MAIN =
  "myhostname = mail.example.org\nmydestination =\nvirtual_mailbox_domains = example.org\n";
export const SMTPD = "smtp inet n - y - - smtpd\n";

/** `ETC` in a file stands for the folder. For `using`. */
export function etcFolder(files: Files) {
  const folder = scratchFolder();
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(folder.join(name)), { recursive: true });
    writeFileSync(folder.join(name), content.replaceAll("ETC", folder.path));
  }
  return folder;
}

async function imported(
  files: Files,
  skip: string[],
  fill: (plan: Plan, etc: string) => Promise<void>,
) {
  using folder = etcFolder(files);
  const plan = new Plan(new Set(skip));
  await fill(plan, folder.path);
  const text = mergePlan("", folder.join("config.toml"), plan, false);
  const named = (status: string) =>
    plan.entries.filter((entry) => entry.status === status).map(({ setting }) => setting);
  return {
    config: parse(text.replaceAll(folder.path, "ETC")),
    entries: plan.entries,
    blocking: named("blocking"),
    unsupported: named("unsupported"),
  };
}

export function fromPostfix(
  main: string,
  { master = SMTPD, files = {} as Files, skip = [] as string[] } = {},
) {
  const all = { "postfix/main.cf": MAIN + main, "postfix/master.cf": master, ...files };
  return imported(all, skip, (plan, etc) => planPostfix(plan, `${etc}/postfix`, { domains: [] }));
}

export function fromDovecot(conf: string, files: Files = {}) {
  const all = { "dovecot/dovecot.conf": conf, ...files };
  return imported(all, [], (plan, etc) =>
    planDovecot(plan, `${etc}/dovecot/dovecot.conf`, ["example.org"]),
  );
}
