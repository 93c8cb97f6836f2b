// A real Postfix and Dovecot that work together, and the Pillarbox that is imported from them.
// For use in a network namespace that has a name server on 127.0.0.1:53.
import { expect } from "bun:test";
import { appendFileSync, readFileSync } from "node:fs";
import { PASSWORD } from "../../support/config.ts";
import { runPillarbox, spawnServer } from "../../support/process.ts";
import { plainResponse, SmtpClient } from "../../support/smtp.ts";
import { eventually } from "../../support/wait.ts";
import { Wire, type WireOptions } from "../../support/wire.ts";
import { type DovecotOptions, startDovecot } from "./dovecot.ts";
import { type PostfixOptions, startPostfix } from "./postfix.ts";
import { freePorts, serverFolder } from "./programs.ts";

export type Ports = Record<"smtp" | "submission" | "submissions" | "imap" | "imaps", number>;

export interface Style {
  postfix: PostfixOptions;
  /** `-o` options for the submission service. */
  submission?: string;
  dovecot: DovecotOptions;
  /** For `import postfix`. */
  flags?: string[];
  /** Whether Dovecot is imported first. */
  reversed?: boolean;
  /** The name of each user's home folder, by address. */
  homes: Record<string, string>;
  /** Sends mail. Run once, against the old server. */
  fill(ports: Ports): Promise<void>;
  /** Changes no mailbox. Run against both. */
  ask(ports: Ports): Promise<Record<string, unknown>>;
  /** Run last, against the new server. */
  after?(ports: Ports, config: string): Promise<void>;
}

export const auth = (user: string, password = PASSWORD) =>
  `AUTH PLAIN ${plainResponse(user, password)}`;
export const envelope = (from: string, to: string) => [`MAIL FROM:<${from}>`, `RCPT TO:<${to}>`];

/** The code of the first refusal, or else of the last reply. */
export async function smtp(
  port: number,
  commands: string[],
  options: WireOptions & { helo?: string } = {},
) {
  using client = await SmtpClient.open(port, { clientIp: "127.0.0.9", ...options });
  let reply = "";
  for (const command of commands) {
    reply = await client.command(command);
    if (/^[45]/.test(reply)) break;
    if (command !== "STARTTLS") continue;
    await client.wire.startTls({ rejectUnauthorized: false });
    await client.command(`EHLO ${options.helo ?? "client.example.net"}`);
  }
  return Number(reply.slice(0, 3));
}

/** What a client would compare with its cache, or "refused". */
export async function imap(
  port: number,
  user: string,
  { password = PASSWORD, ...options }: WireOptions & { password?: string } = {},
) {
  const commands = [
    `LOGIN ${user} "${password}"`,
    "STATUS INBOX (MESSAGES UIDNEXT UIDVALIDITY)",
    "EXAMINE INBOX",
    "UID FETCH 1:* (RFC822.SIZE BODY.PEEK[])",
  ];
  const answers: string[] = [];
  try {
    using wire = await Wire.connect(port, options);
    await wire.line();
    for (const command of commands) {
      wire.write(`a ${command}\r\n`);
      let line = await wire.line();
      for (; !line.startsWith("a "); line = await wire.line()) {
        if (/^(?:STATUS|UID)/.test(command)) answers.push(line.replace('"INBOX"', "INBOX"));
      }
      if (!line.startsWith("a OK") && command.startsWith("LOGIN")) return "refused";
    }
  } catch (error) {
    if (answers.length > 0) throw error;
    return "refused";
  }
  return answers.join("\n");
}

export function waitForMail(port: number, user: string, count: number, options?: WireOptions) {
  const read = async () => {
    const inbox = await imap(port, user, options);
    return inbox.includes(`MESSAGES ${count} `) && inbox;
  };
  return eventually(read, `${count} messages for ${user}`, 30_000);
}

async function succeed(args: string[]) {
  const { code, stdout, stderr } = await runPillarbox(args);
  expect(code, stdout.slice(-2000) + stderr).toBe(0);
  return stdout;
}

/** Gives the answers of both servers, the config and the reports. */
export async function moveIn(style: Style) {
  using folder = serverFolder();
  const config = folder.join("config.toml");
  await using old = new AsyncDisposableStack();
  const dovecot = old.use(await startDovecot(style.dovecot));
  const { submission, nowhere } = freePorts("submission", "nowhere");
  const postfix = old.use(
    await startPostfix({
      ...style.postfix,
      domain: "example.org",
      settings: {
        relayhost: `[127.0.0.1]:${nowhere}`,
        virtual_transport: `lmtp:unix:${dovecot.lmtpSocket}`,
        mailbox_transport: `lmtp:unix:${dovecot.lmtpSocket}`,
        smtpd_sasl_type: "dovecot",
        smtpd_sasl_path: dovecot.authSocket,
        smtpd_error_sleep_time: 0,
        ...style.postfix.settings,
      },
      services: `127.0.0.1:${submission} inet n - n - - smtpd
  -o smtpd_tls_security_level=encrypt
  -o smtpd_sasl_auth_enable=yes
  -o { smtpd_relay_restrictions = permit_sasl_authenticated, reject }
  ${style.submission ?? ""}
${style.postfix.services ?? ""}`,
    }),
  );
  const ports: Ports = {
    ...{ smtp: postfix.port("smtp"), submission, submissions: postfix.port("submissions") },
    ...{ imap: dovecot.port("imap"), imaps: dovecot.port("imaps") },
  };
  await style.fill(ports);
  const before = await style.ask(ports);

  const imports = [
    ["postfix", postfix.configDirectory, ...(style.flags ?? [])],
    ["dovecot", dovecot.configPath],
  ];
  let reports = "";
  for (const args of style.reversed ? imports.toReversed() : imports) {
    reports += await succeed(["import", ...args, "-c", config]);
  }
  appendFileSync(config, `\n[dns]\nservers = ["127.0.0.1:53"]\n`);
  for (const [user, home] of Object.entries(style.homes)) {
    await succeed([
      "import",
      "maildir",
      user,
      `${dovecot.mailFolder}/${home}/Maildir`,
      "-c",
      config,
    ]);
  }

  // The new server takes the very same ports, and the files stay.
  await Promise.all([postfix.stop(), dovecot.stop()]);
  await using _server = await eventually(
    () => spawnServer(config).catch(() => false as const),
    "the ports",
    30_000,
  );
  const after = await style.ask(ports);
  await style.after?.(ports, config);
  return { before, after, reports, config: readFileSync(config, "utf8") };
}
