import type { Command } from "../command.ts";

export const command: Command = {
  summary: "Send the message on standard input, as sendmail(1) does",
  details: `Any user of this machine may, also while the server is down. Links to the executable
that are named sendmail, mailq or newaliases work as those programs do.`,
  operands: ["[RECIPIENT...]"],
  flags: {
    "-t": { help: "Also send to those named in To, Cc and Bcc" },
    "-i": { help: "A line with only a dot does not end the message; also -oi" },
    "-f": { value: "ADDRESS", help: "The envelope sender; default: your login name" },
    "-F": { value: "NAME", help: "Your full name, for a message without From" },
    "-N": { value: "WHEN", help: "Report on: never, or any of success,delay,failure" },
    "-R": { value: "WHAT", help: "What a bounce returns: full or hdrs" },
    "-V": { value: "ID", help: "An envelope id, which reports quote" },
    "-XV": { help: "A sender of its own for each recipient (VERP)" },
    "-bs": { help: "Speak SMTP on standard input and output" },
    "-bv": { help: "Send nothing, and mail a report of where it would go" },
    "-bp": { help: "As `queue list`" },
    "-q": { help: "As `queue flush`; -qRDOMAIN for one domain, -qIID for one message" },
  },
  example: "pillarbox sendmail -t -i < message.txt",
  /** Only for flags in front of the word `sendmail`: `run.ts` takes a shorter way otherwise. */
  async run({ operands, flags }): Promise<void> {
    const { sendmail } = await import("../sendmail/main.ts");
    await sendmail([...[...flags].flat().filter(Boolean), "--", ...operands], false);
  },
};
