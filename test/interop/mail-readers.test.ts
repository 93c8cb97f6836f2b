import { expect, test } from "bun:test";
import { readFileSync, writeFileSync } from "node:fs";
import { ImapFlow } from "imapflow";
import { PASSWORD } from "../support/config.ts";
import { scratchFolder } from "../support/folder.ts";
import { lines, numberedMessages, openInbox } from "../support/imap.ts";
import { readMailbox } from "../support/mailbox.ts";
import { POP3_LISTENERS } from "../support/pop3.ts";
import { sendMail } from "../support/smtp.ts";
import { startPillarbox } from "./support/pillarbox.ts";
import { run } from "./support/programs.ts";

const ALICE = "alice@example.org";
const DOTTED = lines("From: bob@example.org", "Subject: dots", "", "one", ".", "..two \xf8");

async function serverWith(messages: string[], toml = "") {
  const server = await startPillarbox(POP3_LISTENERS + toml);
  using _ = await openInbox(server, ...messages);
  return server;
}

test.each(["pop3", "pop3s", "imap", "imaps"])("curl reads and deletes over %s", async (scheme) => {
  await using server = await serverWith([DOTTED, ...numberedMessages(1)]);
  const curl = (path: string, ...options: string[]) =>
    run([
      ...["curl", "-qsS", "--noproxy", "*", "--ssl-reqd", "--cacert", server.ca],
      ...["-u", `${ALICE}:${PASSWORD}`, ...options],
      `${scheme}://127.0.0.1:${server.port(scheme)}/${path}`,
    ]);
  if (scheme.startsWith("pop3")) {
    expect(await curl("")).toBe(lines(`1 ${DOTTED.length}`, "2 21"));
    expect(await curl("1")).toBe(DOTTED);
    await curl("1", "-X", "DELE", "-I");
  } else {
    expect(await curl("")).toContain("Trash");
    expect(await curl("INBOX;UID=1")).toBe(DOTTED);
    await curl("INBOX", "-X", "UID MOVE 1 Trash");
  }
  expect(await readMailbox(server)).toEqual(numberedMessages(1));
});

test.each(["pop3", "pop3s", "imap"])("fetchmail takes each message once over %s", async (name) => {
  await using server = await serverWith([DOTTED]);
  using home = scratchFolder();
  const settings = `poll localhost service ${server.port(name)} protocol ${name.slice(0, 4)} uidl
    user "${ALICE}" password "${PASSWORD}" ${name === "pop3s" ? "ssl" : ""}
    sslproto "auto" sslcertck sslcertfile "${server.ca}" mda "cat >>${home.join("fetched")}"`;
  writeFileSync(home.join("fetchmailrc"), settings, { mode: 0o600 });
  const fetchmail = (...options: string[]) =>
    run(["env", `FETCHMAILHOME=${home.path}`, "fetchmail", "--nosyslog", ...options]);

  await fetchmail("--keep");
  await sendMail(server.port("smtp"));
  await fetchmail("--keep");
  const fetched = readFileSync(home.join("fetched"), "latin1");
  expect(fetched.match(/^Subject: .*/gm)).toEqual(["Subject: dots", "Subject: Hello"]);
  expect(fetched).toContain("\none\n.\n..two \xf8\n");
  await fetchmail("--all", "--nokeep");
  expect(await readMailbox(server)).toEqual([]);
});

test.each([
  ["imap", "imap"],
  ["pop3s", "pops"],
])("neomutt reads a message and deletes it over %s", async (listener, scheme) => {
  await using server = await serverWith([DOTTED, ...numberedMessages(1)]);
  using home = scratchFolder();
  const url = `${scheme}://localhost:${server.port(listener)}/`;
  const keys = `<first-entry><pipe-message>cat >${home.join("read")}<enter><delete-message><quit>`;
  const settings = lines(
    `set imap_user="${ALICE}" imap_pass="${PASSWORD}" pop_user="${ALICE}" pop_pass="${PASSWORD}"`,
    `set folder="${url}" spoolfile="${url}" ssl_ca_certificates_file="${server.ca}"`,
    `set ssl_force_tls=yes delete=yes quit=yes wait_key=no sleep_time=0 sort=mailbox-order`,
    `push "${keys}"`,
  );
  writeFileSync(home.join("rc"), settings.replaceAll("\r", ""));
  // It needs a terminal, which `script` gives it.
  const neomutt = `neomutt -n -F ${home.join("rc")}`;
  await run(["env", `HOME=${home.path}`, "TERM=vt100", "script", "-qec", neomutt, "/dev/null"], {
    timeout: 20_000,
  });
  expect(readFileSync(home.join("read"), "latin1")).toContain("\none\n.\n..two \xf8\n");
  expect(await readMailbox(server)).toEqual(numberedMessages(1));
});

test("imapflow files, searches, reads the quota and hears of new mail", async () => {
  await using server = await serverWith([], `users."${ALICE}".quota = "1MB"`);
  const client = new ImapFlow({
    host: "127.0.0.1",
    servername: "localhost",
    port: server.port("imaps"),
    secure: true,
    tls: { ca: readFileSync(server.ca) },
    auth: { user: ALICE, pass: PASSWORD },
    logger: false,
  });
  await client.connect();
  using _ = { [Symbol.dispose]: () => client.close() };
  const folders = await client.list();
  expect(folders.find(({ specialUse }) => specialUse === "\\Trash")?.path).toBe("Trash");
  await client.mailboxCreate("Büro");
  await client.mailboxOpen("INBOX");
  await client.append("INBOX", Buffer.from(DOTTED, "latin1"), ["\\Flagged"]);
  expect(await client.search({ flagged: true, subject: "DOTS" })).toEqual([1]);
  const message = await client.fetchOne("1", { source: true, envelope: true, bodyStructure: true });
  expect(message.source.toString("latin1")).toBe(DOTTED);
  expect(message.envelope.from[0].address).toBe("bob@example.org");
  await client.messageMove("1", "Büro");
  expect(await client.status("Büro", { messages: true })).toMatchObject({ messages: 1 });

  expect((await client.getQuota()).storage).toMatchObject({ usage: 1024, limit: 2 ** 20 });
  await expect(client.append("INBOX", lines("", "x").repeat(300_000))).rejects.toMatchObject({
    serverResponseCode: "OVERQUOTA",
  });
  const arrival = new Promise((resolve) => client.once("exists", resolve));
  void client.idle();
  await sendMail(server.port("smtp"));
  expect(await arrival).toMatchObject({ path: "INBOX", count: 1 });
  await client.logout();
});
