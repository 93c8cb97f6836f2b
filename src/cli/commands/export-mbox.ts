import { mboxExporter } from "../../import/mbox/write.ts";
import type { Command } from "../command.ts";
import { exportMail, JSON_FLAG } from "../moving-mail.ts";

export const command: Command = {
  summary: "Write a user's mail as mbox files, one for each folder",
  details: "DIR must be new or empty. Dovecot serves them with the same UIDs and flags.",
  operands: ["ADDRESS", "DIR"],
  flags: JSON_FLAG,
  example: "pillarbox export mbox alice@example.org /srv/alice",
  run: (invocation) => exportMail(invocation, mboxExporter),
};
