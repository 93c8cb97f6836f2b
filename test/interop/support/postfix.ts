// Debian's Postfix, run from a scratch folder on loopback. It uses no DNS.
import { mkdirSync, utimesSync, writeFileSync } from "node:fs";
import { eventually } from "../../support/wait.ts";
import { issueCertificate } from "./certificates.ts";
import { freePorts, readLog, run, serverFolder, waitForGreeting } from "./programs.ts";

/** master.cf: name, type, private, unprivileged, chroot, wake-up, process limit, command. */
const INNER_SERVICES = `
pickup     unix       n - n 60   1 pickup
cleanup    unix       n - n -    0 cleanup
qmgr       unix       n - n 300  1 qmgr
tlsmgr     unix       - - n 1000 1 tlsmgr
rewrite    unix       - - n -    - trivial-rewrite
bounce     unix       - - n -    0 bounce
defer      unix       - - n -    0 bounce
trace      unix       - - n -    0 bounce
verify     unix       - - n -    1 verify
flush      unix       n - n -    0 flush
proxymap   unix       - - n -    - proxymap
smtp       unix       - - n -    - smtp
relay      unix       - - n -    - smtp
lmtp       unix       - - n -    - lmtp
virtual    unix       - n n -    - virtual
showq      unix       n - n -    - showq
error      unix       - - n -    - error
retry      unix       - - n -    - error
discard    unix       - - n -    - discard
anvil      unix       - - n -    1 anvil
scache     unix       - - n -    1 scache
postlog    unix-dgram n - n -    1 postlogd
`;

const NOBODY = 65534;

export interface PostfixOptions {
  /** It is `mx.` of this domain, and keeps all mail for it in one Maildir. */
  domain?: string;
  /** Laid over main.cf. Mail for other domains bounces, unless `relayhost` is set. */
  settings?: Record<string, string | number>;
  /** More lines for master.cf. */
  services?: string;
  /** Written beside main.cf, which can name them as `$config_directory/NAME`. */
  files?: Record<string, string>;
}

/** For `await using`. Its listeners are `smtp` and `submissions`, which has implicit TLS. */
export async function startPostfix(options: PostfixOptions = {}) {
  const { domain = "example.net", settings = {}, services = "", files = {} } = options;
  await using stack = new AsyncDisposableStack();
  const folder = stack.use(serverFolder());
  const certificate = stack.use(await issueCertificate(`mx.${domain}`));
  const ports = freePorts("smtp", "submissions");
  const [configDirectory, logPath] = [folder.join("etc"), folder.join("log")];

  const main = {
    compatibility_level: "3.6",
    queue_directory: folder.join("queue"),
    data_directory: folder.join("data"),
    maillog_file: logPath,
    maillog_file_prefixes: folder.path,
    myhostname: `mx.${domain}`,
    mydestination: "",
    mynetworks: "127.0.0.1/32",
    inet_interfaces: "127.0.0.1",
    inet_protocols: "ipv4",
    alias_maps: "",
    alias_database: "",
    default_transport: settings.relayhost ? "smtp" : "error:no relayhost",
    smtp_dns_support_level: "disabled",
    smtpd_peername_lookup: "no",
    in_flow_delay: 0,
    smtpd_tls_security_level: "may",
    smtpd_tls_received_header: "yes",
    smtpd_tls_chain_files: `${certificate.key}, ${certificate.cert}`,
    virtual_mailbox_domains: domain,
    virtual_mailbox_base: folder.join("mail"),
    virtual_mailbox_maps: "static:all/",
    virtual_uid_maps: `static:${NOBODY}`,
    virtual_gid_maps: `static:${NOBODY}`,
    ...settings,
  };
  const mainLines = Object.entries(main).map(([name, value]) => `${name} = ${value}\n`);
  const listeners = [
    `127.0.0.1:${ports.smtp} inet n - n - - smtpd`,
    `127.0.0.1:${ports.submissions} inet n - n - - smtpd -o smtpd_tls_wrappermode=yes`,
  ];
  const master = `${listeners.join("\n")}${INNER_SERVICES}${services}\n`;

  for (const name of ["etc", "queue", "mail"]) mkdirSync(folder.join(name));
  await run(["chown", String(NOBODY), folder.join("mail")]);
  const contents = { "main.cf": mainLines.join(""), "master.cf": master, ...files };
  for (const [name, content] of Object.entries(contents)) {
    writeFileSync(folder.join("etc", name), content);
    // Postfix waits for a file that was changed a moment ago to settle.
    const earlier = new Date(Date.now() - 60_000);
    utimesSync(folder.join("etc", name), earlier, earlier);
  }

  const control = (action: string) => run(["postfix", "-c", configDirectory, action]);
  await control("start").catch(async (error) => {
    throw new Error(`${error.message}${await readLog(logPath)}`);
  });
  let stopped: Promise<unknown> | undefined;
  const stop = async () => {
    stopped ??= control("abort");
    await stopped;
  };
  stack.defer(stop);
  await waitForGreeting(ports.smtp, logPath);

  const delivered = async () => {
    const paths = [...new Bun.Glob("all/new/*").scanSync(folder.join("mail"))].sort();
    const contents = paths.map((path) => Bun.file(folder.join("mail", path)).bytes());
    return (await Promise.all(contents)).map((bytes) => Buffer.from(bytes).toString("latin1"));
  };
  const running = stack.move();
  return {
    configDirectory,
    /** Ends it, and keeps its files. */
    stop,
    /** The file of the authority behind its certificate. */
    ca: certificate.ca,
    port: (listener: keyof typeof ports) => ports[listener],
    /** Waits until the log matches, and returns all of it. */
    logged: (pattern: RegExp) =>
      eventually(async () => {
        const log = await readLog(logPath);
        return pattern.test(log) && log;
      }, `${pattern} in Postfix's log`),
    /** Waits until its Maildir holds `count` messages. They are Latin-1, with LF line ends. */
    waitForMail: (count = 1) =>
      eventually(async () => {
        const messages = await delivered();
        return messages.length >= count && messages;
      }, `${count} messages at Postfix`),
    [Symbol.asyncDispose]: () => running.disposeAsync(),
  };
}
