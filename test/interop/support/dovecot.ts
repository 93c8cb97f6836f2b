// Debian's Dovecot, run from a scratch folder on loopback.
import { mkdirSync, writeFileSync } from "node:fs";
import { PASSWORD } from "../../support/config.ts";
import { issueCertificate } from "./certificates.ts";
import { freePorts, run, serverFolder, waitForGreeting } from "./programs.ts";

export interface DovecotOptions {
  /** Each has the password of the test config. */
  users?: string[];
  /** Added to the end of dovecot.conf, where it overrides what came before. */
  settings?: string;
  /** In place of the passdb that has `users`. */
  passdb?: string;
  /** More for the static userdb. */
  userFields?: string;
}

/** For `await using`. Its listeners are `imap` and `imaps`. */
export async function startDovecot(options: DovecotOptions = {}) {
  const { users = ["alice@example.org", "bob@example.org"], settings = "" } = options;
  await using stack = new AsyncDisposableStack();
  const folder = stack.use(serverFolder());
  const certificate = stack.use(await issueCertificate("mail.example.org"));
  const ports = freePorts("imap", "imaps");
  const [configPath, logPath] = [folder.join("dovecot.conf"), folder.join("log")];

  mkdirSync(folder.join("mail"));
  await run(["chown", "nobody", folder.join("mail")]);
  writeFileSync(folder.join("users"), users.map((user) => `${user}:{PLAIN}${PASSWORD}\n`).join(""));
  writeFileSync(
    configPath,
    `
    protocols = imap lmtp
    listen = 127.0.0.1
    base_dir = ${folder.join("run")}
    state_dir = ${folder.join("state")}
    log_path = ${logPath}
    ssl_cert = <${certificate.cert}
    ssl_key = <${certificate.key}
    postmaster_address = postmaster@example.org
    auth_mechanisms = plain login
    mail_location = maildir:~/Maildir
    namespace inbox {
      inbox = yes
      separator = /
    }
    passdb {
      ${options.passdb ?? `driver = passwd-file\nargs = ${folder.join("users")}`}
    }
    userdb {
      driver = static
      args = uid=nobody gid=nogroup home=${folder.join("mail")}/%u ${options.userFields ?? ""}
    }
    service auth {
      unix_listener auth-postfix {
        mode = 0666
      }
    }
    service imap-login {
      chroot =
      inet_listener imap {
        port = ${ports.imap}
      }
      inet_listener imaps {
        port = ${ports.imaps}
      }
    }
    ${settings}
    `,
  );

  const master = Bun.spawn(["dovecot", "-F", "-c", configPath], { stdout: "ignore" });
  const stop = async () => {
    master.kill();
    await master.exited;
  };
  stack.defer(stop);
  await waitForGreeting(ports.imap, logPath);

  const running = stack.move();
  return {
    configPath,
    /** Ends it, and keeps its files. */
    stop,
    /** Holds a home folder for each user, named by the address. */
    mailFolder: folder.join("mail"),
    /** The file of the authority behind its certificate. */
    ca: certificate.ca,
    /** For Postfix's `smtpd_sasl_path`. */
    authSocket: folder.join("run/auth-postfix"),
    lmtpSocket: folder.join("run/lmtp"),
    port: (listener: keyof typeof ports) => ports[listener],
    [Symbol.asyncDispose]: () => running.disposeAsync(),
  };
}
