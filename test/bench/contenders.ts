// The two servers that are measured. Both sync each message to disk, as they do by default.
import { startDovecot } from "../interop/support/dovecot.ts";
import { startPillarbox } from "../interop/support/pillarbox.ts";
import { startPostfix } from "../interop/support/postfix.ts";
import { PASSWORD_HASH } from "../support/config.ts";
import { startDns } from "../support/dns.ts";

export const SENDER = "sender@example.net";

export interface Setup {
  users: string[];
  /** Whether Pillarbox takes the client for a stranger, and checks its mail. The peer never does. */
  stranger?: boolean;
}

export interface Ports {
  smtp: number;
  imap: number;
}

/** Starts a server with no mail in it. `stack` stops it. */
export type Contender = (setup: Setup, stack: AsyncDisposableStack) => Promise<Ports>;

export const pillarbox: Contender = async ({ users, stranger }, stack) => {
  const dns = stack.use(
    await startDns({
      "example.net": { TXT: ["v=spf1 ip4:127.0.0.0/8 -all"] },
      "_dmarc.example.net": { TXT: ["v=DMARC1; p=reject"] },
    }),
  );
  const toml = [
    dns.toml,
    stranger
      ? "[limits]\nmessage_rate = 0\nrecipient_rate = 0"
      : '[smtp]\ntrusted_networks = ["127.0.0.1/32"]',
    ...users.map((user) => `[users."${user}"]\npassword = "${PASSWORD_HASH}"`),
  ];
  const server = stack.use(await startPillarbox(toml.join("\n")));
  return { smtp: server.port("smtp"), imap: server.port("imap") };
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
  const postfix = stack.use(
    await startPostfix({
      domain: "example.org",
      files: { mailboxes: users.map((user) => `${user} ok\n`).join("") },
      settings: {
        virtual_mailbox_maps: "texthash:$config_directory/mailboxes",
        virtual_transport: `lmtp:unix:${dovecot.lmtpSocket}`,
        recipient_delimiter: "+",
        message_size_limit: 50_000_000,
        smtpd_forbid_bare_newline: "normalize",
        smtpd_forbid_bare_newline_exclusions: "",
      },
    }),
  );
  return { smtp: postfix.port("smtp"), imap: dovecot.port("imap") };
};
