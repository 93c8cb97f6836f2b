import { expect, test } from "bun:test";
import { chownSync, readFileSync, writeFileSync } from "node:fs";
import { deskConfig, openFolder } from "../delivery/targets.ts";
import { OWN_SPF, startDns } from "../support/dns.ts";
import { readMailbox, waitForMail } from "../support/mailbox.ts";
import { startMx } from "../support/mx.ts";
import { PILLARBOX, runPillarbox } from "../support/process.ts";
import { sendMail } from "../support/smtp.ts";
import { eventually } from "../support/wait.ts";
import { utf8 } from "../support/wire.ts";
import { startDovecot } from "./support/dovecot.ts";
import { startPillarbox } from "./support/pillarbox.ts";
import { startPostfix } from "./support/postfix.ts";
import { freePorts, python, serverFolder } from "./support/programs.ts";

const NOBODY = 65534;
const USERS = ["ann@desk.example", "ben@desk.example"];
const BODY = utf8(".Grüße  \r\n\r\nFrom here on\r\nend\r\n");
const CONTENT = `From: <carol@example.net>\r\nSubject: Two\r\n\tlines\r\n\r\n${BODY}`;

function logged(server, message: string, count = 1) {
  return eventually(() => {
    const lines = server.logs.filter(({ msg }) => msg === message);
    return lines.length >= count && lines;
  }, `${count} log lines "${message}"`);
}

test.each(["unix", "inet"])("Dovecot takes our mail by LMTP over %s", async (kind) => {
  const { lmtp } = freePorts("lmtp");
  const settings = `service lmtp {\n inet_listener lmtp {\n port = ${lmtp}\n }\n }`;
  await using dovecot = await startDovecot({ users: USERS, settings });
  const hop = kind === "unix" ? dovecot.lmtpSocket : `127.0.0.1:${lmtp}`;
  await using server = await startPillarbox(
    deskConfig(`type = "lmtp"\nnext_hop = "${kind}:${hop}"`),
  );

  const to = [USERS[0], "unknown@desk.example", USERS[1]];
  await sendMail(server.port("smtp"), { from: "alice@example.org", to, content: CONTENT });
  expect((await logged(server, "failed"))[0]).toMatchObject({ to: to[1] });
  for (const user of USERS) expect((await waitForMail(dovecot, 1, { user }))[0]).toEndWith(CONTENT);
});

test.each([
  ["maildir", "maildir:~/Maildir", "Maildir/", CONTENT],
  ["mbox", "mbox:~/folders:INBOX=~/inbox", "inbox", CONTENT.replace("\nFrom ", "\n>From ")],
])("Dovecot reads our %s", async (type, location, name, expected) => {
  const settings = `mail_location = ${location}\nmbox_write_locks = fcntl dotlock`;
  await using dovecot = await startDovecot({ users: USERS, settings });
  const path = `${dovecot.mailFolder}/\${user}@\${domain}/${name}`;
  await using server = await startPillarbox(
    deskConfig(`type = "${type}"\npath = "${path}"\nuser = "nobody"`),
  );

  const send = (from) => sendMail(server.port("smtp"), { from, to: USERS, content: CONTENT });
  await send("");
  await logged(server, "delivered", 2);
  expect(await readMailbox(dovecot, { user: USERS[0] })).toHaveLength(1);
  await Promise.all([send('"a b"@example.net'), send("carol@example.net")]);
  await logged(server, "delivered", 6);
  for (const user of USERS) {
    const messages = await readMailbox(dovecot, { user });
    expect(messages.map((message) => message.slice(-expected.length))).toEqual(
      Array(3).fill(expected),
    );
    expect(messages[0]).toStartWith(
      `Return-Path: <>\r\nX-Original-To: ${user}\r\nDelivered-To: ${user}\r\n`,
    );
  }
});

test("an mbox waits for another program's fcntl lock, and a failed write is undone", async () => {
  using folder = openFolder();
  const path = folder.join("box");
  writeFileSync(path, "From old\n\n");
  chownSync(path, NOBODY, NOBODY);
  const order = JSON.stringify({ format: "mbox", path, identity: { uid: NOBODY, gid: NOBODY } });
  const write = (text: string) => {
    writeFileSync(folder.join("input"), text);
    const command = ["prlimit", "--fsize=100000", ...PILLARBOX, "--write-mail-file", order];
    return Bun.spawn(command, { stdin: Bun.file(folder.join("input")) });
  };

  const tooLarge = write("x\n".repeat(100_000));
  expect([await tooLarge.exited, await tooLarge.stdout.text()]).toEqual([75, "EFBIG"]);
  expect(readFileSync(path, "utf8")).toBe("From old\n\n");

  const script = `${import.meta.dir}/python/hold_lock.py`;
  await using holder = Bun.spawn(["/usr/bin/python3", script, path], { stdin: "pipe" });
  await holder.stdout.getReader().read();
  const waiting = write("From new\n\n");
  await eventually(() => Bun.file(`${path}.lock`).exists(), "the writer's own lock");
  await Bun.sleep(300);
  expect(readFileSync(path, "utf8")).toBe("From old\n\n");
  await holder.stdin.end();
  expect(await waiting.exited).toBe(0);
  expect(readFileSync(path, "utf8")).toBe("From old\n\nFrom new\n\n");
});

test.each(["unix", "inet"])("Postfix hands us mail by LMTP over %s", async (kind) => {
  using folder = serverFolder();
  const address = kind === "unix" ? `unix:${folder.join("lmtp")}` : "127.0.0.1:0";
  await using server = await startPillarbox(`[listen]\nlmtp = "${address}"`);
  const hop = kind === "unix" ? address : `inet:[127.0.0.1]:${server.port("lmtp")}`;
  await using postfix = await startPostfix({
    domain: "example.org",
    settings: { virtual_transport: `lmtp:${hop}`, lmtp_tls_security_level: "may" },
  });

  const to = ["alice@example.org", "unknown@example.org", "bob@example.org"];
  await sendMail(postfix.port("smtp"), { to, content: CONTENT });
  await postfix.logged(/to=<unknown@example.org>.*dsn=5.1.1, status=bounced/);
  for (const user of [to[0], to[2]]) {
    await postfix.logged(new RegExp(`to=<${user}>.*status=sent`));
    const messages = await readMailbox(server, { user });
    expect(messages).toEqual([expect.stringMatching(/\(Pillarbox\) with LMTPS? id/)]);
    expect(messages[0]).toEndWith(BODY);
  }
});

test("python3-dkim verifies the seals of two forwarders in a row", async () => {
  using dns = await startDns({ ...OWN_SPF });
  using mx = await startMx();
  await using second = await startPillarbox(
    `hostname = "mail.second.example"\ndomains = ["second.example", "example.org"]
    ${dns.toml}${mx.toml}[aliases]\n"on@second.example" = "dave@far.example"`,
  );
  await using first = await startPillarbox(
    `${dns.toml}[delivery]\nrelay_host = "[127.0.0.1]:${second.port("smtp")}"
    [aliases]\n"away@example.org" = "on@second.example"`,
  );
  const records = {};
  for (const [server, domain] of [
    [first, "example.org"],
    [second, "second.example"],
  ]) {
    const { stdout } = await runPillarbox([
      "dkim",
      "show",
      domain,
      "--json",
      "-c",
      server.configPath,
    ]);
    const { name, value } = JSON.parse(stdout.split("\n")[0]);
    records[name] = value;
    dns.zone[name] = { TXT: [value] };
  }
  const verify = async (text: string) =>
    JSON.parse(await python("arc_verify.py", [JSON.stringify(records)], text));

  await sendMail(first.port("smtp"), { to: "away@example.org", content: CONTENT });
  const [{ content, mail }] = await mx.received();
  expect(mail).toMatch(/<SRS1=\w+=example\.org==.*=example\.net=sender@second\.example>/);
  expect(await verify(content)).toEqual({ status: "pass", sets: 2 });
  expect((await verify(content.replace("Two", "Six"))).status).toBe("fail");
  expect((await verify(content.replace("arc=none", "arc=pass"))).status).toBe("fail");

  // A chain that was broken on the way is ended, not attested.
  const firstSetOnly = content.slice(content.indexOf("ARC-Seal: i=1")).replace("Two", "Six");
  await sendMail(second.port("smtp"), { to: "on@second.example", content: firstSetOnly });
  expect((await mx.received(2))[1].content).toMatch(/^ARC-Seal: i=2;[^:]*cv=fail/);
});
