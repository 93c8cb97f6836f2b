// The two servers that are measured. Both sync each message to disk, as they do by default.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { startDovecot } from "../interop/support/dovecot.ts";
import { startPillarbox } from "../interop/support/pillarbox.ts";
import { startPostfix } from "../interop/support/postfix.ts";
import { freePorts } from "../interop/support/programs.ts";
import { PASSWORD_HASH } from "../support/config.ts";
import { startDns } from "../support/dns.ts";

export const SENDER = "sender@example.net";

export interface Setup {
  users: string[];
  /** Whether Pillarbox takes the client for a stranger, and checks its mail. The peer never does. */
  stranger?: boolean;
}

export interface Running {
  smtp: number;
  imap: number;
  imaps: number;
  /** Where it sends mail for other domains. */
  relayPort: number;
  /** Each stands for its descendants too. */
  pids: number[];
}

/** Starts a server with no mail in it. `stack` stops it. */
export type Contender = (setup: Setup, stack: AsyncDisposableStack) => Promise<Running>;

export const pillarbox: Contender = async ({ users, stranger }, stack) => {
  const dns = stack.use(
    await startDns({
      "example.net": { TXT: ["v=spf1 ip4:127.0.0.0/8 -all"] },
      "_dmarc.example.net": { TXT: ["v=DMARC1; p=reject"] },
    }),
  );
  const { relayPort } = freePorts("relayPort");
  const toml = [
    dns.toml,
    `[delivery]\nrelay_host = "[127.0.0.1]:${relayPort}"`,
    stranger
      ? "[limits]\nmessage_rate = 0\nrecipient_rate = 0"
      : '[smtp]\ntrusted_networks = ["127.0.0.1/32"]',
    ...users.map((user) => `[users."${user}"]\npassword = "${PASSWORD_HASH}"`),
  ];
  const server = stack.use(await startPillarbox(toml.join("\n")));
  const [smtp, imap, imaps] = ["smtp", "imap", "imaps"].map(server.port);
  return { smtp, imap, imaps, relayPort, pids: [server.child.pid] };
};

/** Sieve at delivery, as is usual, and no limit that would hold a benchmark back. */
const DOVECOT_SETTINGS = `
  mail_max_userip_connections = 2000
  default_process_limit = 1500
  default_client_limit = 8000
  protocol lmtp {
    mail_plugins = sieve
  }
  plugin {
    sieve = file:~/sieve;active=~/.dovecot.sieve
  }
  service imap-login {
    service_count = 0
    vsz_limit = 1G
  }
  service imap {
    process_limit = 1500
  }
`;

export const postfixAndDovecot: Contender = async ({ users }, stack) => {
  const dovecot = stack.use(await startDovecot({ users, settings: DOVECOT_SETTINGS }));
  const { relayPort } = freePorts("relayPort");
  const postfix = stack.use(
    await startPostfix({
      domain: "example.org",
      files: { mailboxes: users.map((user) => `${user} ok\n`).join("") },
      settings: {
        virtual_mailbox_maps: "texthash:$config_directory/mailboxes",
        virtual_transport: `lmtp:unix:${dovecot.lmtpSocket}`,
        relayhost: `[127.0.0.1]:${relayPort}`,
        recipient_delimiter: "+",
        message_size_limit: 50_000_000,
        smtpd_forbid_bare_newline: "normalize",
        smtpd_forbid_bare_newline_exclusions: "",
      },
    }),
  );
  const pidFiles = [
    join(postfix.configDirectory, "../queue/pid/master.pid"),
    join(dovecot.configPath, "../run/master.pid"),
  ];
  return {
    smtp: postfix.port("smtp"),
    imap: dovecot.port("imap"),
    imaps: dovecot.port("imaps"),
    relayPort,
    pids: pidFiles.map((path) => Number(readFileSync(path, "utf8"))),
  };
};
