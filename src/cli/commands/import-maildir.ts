import { basename, dirname } from "node:path";
import { Directory } from "../../import/mail/directory.ts";
import { subscribe } from "../../import/mail/subscriptions.ts";
import { isMaildir, maildirFolders, maildirSubscriptions } from "../../import/maildir/read.ts";
import { importScripts } from "../../import/maildir/scripts.ts";
import { type Command, CommandError } from "../command.ts";
import { importFolders, JSON_FLAG, moveMail, openGiven } from "../moving-mail.ts";

/** Above a Maildir with any other name lies a whole domain, whose scripts are not the user's. */
function likelyHome({ path }: Directory): string {
  return /^\.?mail(?:dir)?$/i.test(basename(path)) ? dirname(path) : path;
}

export const command: Command = {
  summary: "Bring in a user's Maildir, with its UIDs, flags and Sieve scripts",
  details: "DIR is only read. Run it again to bring what has come or changed there since.",
  operands: ["ADDRESS", "DIR"],
  flags: {
    "--home": { help: "Where sieve/ and .dovecot.sieve are, if not beside DIR", value: "DIR" },
    ...JSON_FLAG,
  },
  example: "pillarbox import maildir alice@example.org /home/alice/Maildir",
  run: (invocation) =>
    moveMail(invocation, async (move) => {
      const open = (path: string): Directory =>
        openGiven(path, "noInput", () => Directory.open(move.rights, path));
      using top = open(invocation.operands[1] ?? "");
      if (!isMaildir(top)) {
        const advice = top.stat("Maildir") ? `; did you mean ${top.pathOf("Maildir")}?` : "";
        throw new CommandError("noInput", `${top.path} is no Maildir: it has no cur/${advice}`);
      }
      using home = open(invocation.flags.get("--home") ?? likelyHome(top));
      await importScripts(move, move.parts.config().sieve, home);
      await subscribe(move, maildirSubscriptions(top, move.report));
      await importFolders(move, maildirFolders(top, move.report));
    }),
};
