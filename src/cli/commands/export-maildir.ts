import { maildirExporter } from "../../import/maildir/write.ts";
import type { Command } from "../command.ts";
import { exportMail, JSON_FLAG } from "../moving-mail.ts";

export const command: Command = {
  summary: "Write a user's mail and Sieve scripts as a Maildir",
  details: "DIR must be new or empty. Dovecot serves it with the same UIDs and flags.",
  operands: ["ADDRESS", "DIR"],
  flags: JSON_FLAG,
  example: "pillarbox export maildir alice@example.org /srv/alice",
  run: (invocation) => exportMail(invocation, maildirExporter),
};
