import { afterAll, expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { newStoreUrl } from "../support/engine.ts";
import { ImapClient } from "../support/imap.ts";
import { readMailbox } from "../support/mailbox.ts";
import { startMx } from "../support/mx.ts";
import { connectAs, proxied } from "../support/proxy.ts";
import { sendMail } from "../support/smtp.ts";
import { eventually } from "../support/wait.ts";
import { Wire } from "../support/wire.ts";
import { nodeFolder, startFaultyLine, startNodes } from "./support/cluster.ts";
import { startPostgresql } from "./support/postgresql.ts";

const postgres = await startPostgresql();
afterAll(() => postgres[Symbol.asyncDispose]());

const newUrl = () => newStoreUrl(postgres.url) as string;
const sqlIn = async (url: string, text: string) =>
  (await postgres.sql(`SET search_path = ${url.split("schema=")[1]}; ${text}`)).trim();
const through = (line: { port: number }, url: string) =>
  url.replace(`:${postgres.port}/`, `:${line.port}/`);
const health = async (node: { port(name: string): number }) =>
  (await fetch(`http://127.0.0.1:${node.port("http")}/health`)).status;

const LARGE = `\r\n${randomBytes(900_000)
  .toString("base64")
  .replace(/.{1,76}/g, "$&\r\n")}`;

test("nodes that start together share their mail, keys, scripts and history", async () => {
  await using nodes = await startNodes(2, newUrl());
  const [a, b] = nodes;
  for (const key of ["dkim/example.org.rsa1.pem", "srs/secret", "scram-salt.key"]) {
    const [one, other] = nodes.map(({ folder }) => readFileSync(folder.join("data", key), "utf8"));
    expect(one).toBe(other);
  }

  using onA = await ImapClient.logIn(a);
  using onB = await ImapClient.logIn(b);
  for (const client of [onA, onB]) {
    await client.ok("SELECT INBOX");
    await client.dialog("C: i IDLE\nS: + …");
  }
  expect(await sendMail(a.port("smtp"), { content: LARGE })).toStartWith("250");
  const recent = [];
  for (const client of [onA, onB]) {
    expect(await client.response()).toBe("* 1 EXISTS");
    recent.push(await client.response());
    await client.dialog("C: DONE\nS: i OK …");
  }
  expect(recent.sort()).toEqual(["* 0 RECENT", "* 1 RECENT"]);
  expect((await readMailbox(b))[0]).toEndWith(LARGE);
  const [part] = await onB.ok("FETCH 1 BODY.PEEK[TEXT]<262000.1000>");
  expect(part).toContain(LARGE.slice("\r\n".length).slice(262_000, 263_000));

  // Node A has its list of scripts in memory by now.
  await Bun.write(b.folder.join("s.sieve"), 'require "fileinto"; fileinto "Archive";');
  await b.folder.run("sieve", "put", "alice@example.org", "s", b.folder.join("s.sieve"));
  expect((await b.folder.run("sieve", "activate", "alice@example.org", "s")).code).toBe(0);
  await sendMail(a.port("smtp"), { from: "traced@example.net" });
  expect(await readMailbox(b, { folder: "Archive" })).toHaveLength(1);
  await a.stop();
  expect((await b.folder.run("trace", "traced@example.net")).stdout).toContain("delivered");
});

test("keys that one node makes or replaces reach the others", async () => {
  const url = newUrl();
  using a = nodeFolder(url);
  using b = nodeFolder(url);
  await a.run("dkim", "rotate", "example.org");
  const { stdout } = await a.run("dkim", "show");
  expect(stdout).toContain("rsa2._domainkey");
  expect((await b.run("dkim", "show")).stdout).toBe(stdout);

  const key = (folder: typeof a, name: string) => folder.join(`data/dkim/example.org.${name}.pem`);
  await Bun.write(key(b, "ed1"), readFileSync(key(b, "ed2")));
  const replaced = (await b.run("dkim", "show")).stdout;
  expect(replaced).not.toBe(stdout);
  expect((await a.run("dkim", "show")).stdout).toBe(replaced);
});

test("a ban, made by guesses at one node or by a command, holds at the other", async () => {
  await using nodes = await startNodes(2, newUrl(), `bans.maxretry = 2\n${proxied("imaps")}`);
  const [a, b] = nodes;
  const visit = async (node: typeof a, ip: string) => {
    const wire = await connectAs(node.port("imaps"), ip);
    await wire.startTls();
    await wire.line();
    return new ImapClient(wire);
  };
  const isServed = async (node: typeof a, clientIp: string) => {
    try {
      using wire = await Wire.connect(node.port("imap"), { clientIp });
      return (await wire.line()) !== "";
    } catch {
      return false;
    }
  };

  using waiting = await visit(b, "192.0.2.7");
  using guesser = await visit(a, "192.0.2.7");
  for (const guess of ["one", "two"]) guesser.wire.write(`a LOGIN alice@example.org ${guess}\r\n`);
  expect(await waiting.wire.closed()).toContain("banned");

  await a.folder.run("ban", "add", "127.0.0.9");
  for (const node of nodes) await eventually(async () => !(await isServed(node, "127.0.0.9")));
  await b.folder.run("ban", "remove", "127.0.0.9");
  for (const node of nodes) await eventually(() => isServed(node, "127.0.0.9"));
});

test("a sender that one node has greylisted may come back to the other", async () => {
  const url = newUrl();
  await using nodes = await startNodes(2, url, 'policy.greylist.delay = "1ms"');
  const [a, b] = nodes;
  const attempt = async (node: typeof a, from: string, kept: string) => {
    const reply = await sendMail(node.port("smtp"), { clientIp: "127.0.0.2", from });
    await eventually(() => sqlIn(url, `SELECT 1 FROM key_values WHERE kind = '${kept}'`));
    return reply;
  };
  expect(await attempt(a, "one@example.net", "greylisted")).toStartWith("450");
  expect(await attempt(b, "one@example.net", "retried")).toStartWith("250");
  expect(await attempt(a, "two@example.net", "retried")).toStartWith("250");
});

test("IMAP's NOTIFY tells of what is done at the other node", async () => {
  await using nodes = await startNodes(2, newUrl());
  const [a, b] = nodes;
  using watcher = await ImapClient.logIn(a);
  using other = await ImapClient.logIn(b);
  const events = "MessageNew MessageExpunge MailboxName SubscriptionChange MailboxMetadataChange";
  await watcher.ok("SELECT Drafts");
  await watcher.ok(
    `NOTIFY SET (selected (MessageNew MessageExpunge FlagChange)) (personal (${events}))`,
  );
  await other.append("Drafts", "A: b\r\n");
  await watcher.dialog("S: * 1 EXISTS\nS: * 1 RECENT");
  await other.ok("SELECT Drafts");
  await sendMail(b.port("smtp"));
  await watcher.dialog("S: * STATUS INBOX (MESSAGES 1 UIDNEXT 2…)");
  for (const [command, news] of [
    ["STORE 1 +FLAGS (\\Deleted)", "* 1 FETCH (…\\Deleted…)"],
    ["CREATE New", "* LIST (…) … New"],
    ["SUBSCRIBE New", "* LIST (…\\Subscribed…) … New"],
    ['SETMETADATA New (/private/comment "a")', "* METADATA New /private/comment"],
    ["RENAME Archive Old", "* LIST (…) … Old (…OLDNAME…)"],
    ["EXPUNGE", "* 1 EXPUNGE"],
  ]) {
    await other.ok(command);
    await watcher.dialog(`S: ${news}`);
  }
});

test("a newer store is refused untouched, also by a node that is running", async () => {
  const url = newUrl();
  await using nodes = await startNodes(1, url);
  await sqlIn(url, "UPDATE store_format SET version = 999");
  const schema = url.split("schema=")[1];
  const dump = () => postgres.sql(`SELECT md5(schema_to_xml('${schema}', true, false, '')::text)`);
  const before = await dump();
  expect(await sendMail(nodes[0].port("smtp"))).toStartWith("451");
  expect(await health(nodes[0])).toBe(503);
  await nodes[0].stop();

  using fresh = nodeFolder(url);
  for (const line of ["serve", "verify", "dkim show", "store move --to sqlite"]) {
    const { code, stderr } = await fresh.run(...line.split(" "));
    expect([code, stderr], line).toEqual([69, expect.stringContaining("from a newer Pillarbox")]);
  }
  expect(await dump()).toBe(before);
});

test("while the database is away all is deferred, and then the node catches up", async () => {
  const url = newUrl();
  using line = await startFaultyLine(postgres.port);
  const [near, far] = await Promise.all([startNodes(1, url), startNodes(1, through(line, url))]);
  await using _near = near;
  await using _far = far;
  const [node] = far;
  using idler = await ImapClient.logIn(node);
  using other = await ImapClient.logIn(node);
  await idler.ok("SELECT INBOX");
  await idler.dialog("C: i IDLE\nS: + …");

  line.cut();
  expect(await sendMail(node.port("smtp"))).toStartWith("4");
  expect(await sendMail(node.port("smtp"), { content: LARGE })).toStartWith("4");
  expect((await other.send("SELECT INBOX")).at(-1)).toStartWith("NO [UNAVAILABLE]");
  expect(await health(node)).toBe(503);
  expect(await sendMail(near[0].port("smtp"))).toStartWith("250");

  await line.mend();
  expect(await idler.response()).toBe("* 1 EXISTS");
  await eventually(async () => (await health(node)) === 200);
  expect(await sendMail(node.port("smtp"))).toStartWith("250");
  expect(JSON.stringify(node.logs)).not.toContain(postgres.password);
});

test("a commit that gets no answer is answered by what became of it", async () => {
  using line = await startFaultyLine(postgres.port);
  await using nodes = await startNodes(1, through(line, newUrl()));
  const [node] = nodes;
  const sendAndLose = async (lose: "request" | "answer") => {
    await eventually(async () => (await health(node)) === 200);
    line.fault = { text: `Return-Path: <${lose}@`, lose };
    const reply = sendMail(node.port("smtp"), { from: `${lose}@example.net`, content: LARGE });
    await eventually(() => line.isDown);
    // Others are not kept waiting meanwhile.
    expect(await health(node)).toBe(503);
    await line.mend();
    return reply;
  };
  expect(await sendAndLose("answer")).toStartWith("250");
  expect(await sendAndLose("request")).toStartWith("451");
  const [only, ...more] = await readMailbox(node);
  expect(only).toStartWith("Return-Path: <answer@");
  expect(only).toEndWith(LARGE);
  expect(more).toEqual([]);
});

test("what a dead node was delivering is taken over", async () => {
  using mx = await startMx({ script: (command) => (command === "." ? null : undefined) });
  const url = newUrl();
  await using doomed = await startNodes(1, url, mx.toml);
  await sendMail(doomed[0].port("smtp"), { to: "carol@example.net" });
  await eventually(() => mx.commands.includes("DATA"));
  await using heirs = await startNodes(1, url, mx.toml);
  await heirs[0].folder.run("queue", "flush");
  await doomed[0].stop("SIGKILL");
  expect(mx.connections).toBe(1);

  mx.options.script = undefined;
  await sqlIn(
    url,
    `UPDATE nodes SET steady_since = steady_since - 60000;
     UPDATE nodes SET seen_at = seen_at - 60000 WHERE name IN (SELECT leased_by FROM queue_recipients)`,
  );
  await eventually(() => heirs[0].logs.some(({ msg }) => msg === "delivered"));
  expect(heirs[0].logs.map(({ msg }) => msg)).toContain("took over from a dead node");
  expect(await sqlIn(url, "SELECT count(*) FROM queue_messages")).toBe("0");
});

test("a database that cannot be used is refused with the reason, and no password", async () => {
  await postgres.sql(`CREATE DATABASE hasty; ALTER DATABASE hasty SET synchronous_commit = off;
    CREATE DATABASE latin ENCODING LATIN1 TEMPLATE template0`);
  const cases = [
    [postgres.url.replace(/postgres$/, "hasty"), "synchronous_commit = off"],
    [postgres.url.replace(/postgres$/, "latin"), "must be in UTF8"],
    [postgres.url.replace("secret", "secret2"), "password authentication failed"],
    [`${postgres.url}?sslmode=require`, "SSL|TLS"],
    [postgres.url.replace("@", "/@"), "store.url: expected postgres://"],
  ];
  const refusals = cases.map(async ([url, reason]) => {
    using folder = nodeFolder(url);
    const { code, stdout, stderr } = await folder.run("queue", "list");
    expect(stderr).toMatch(new RegExp(reason));
    expect(stdout + stderr).not.toContain(postgres.password);
    expect(code).not.toBe(0);
  });
  await Promise.all(refusals);
  using folder = nodeFolder(postgres.url);
  const shown = await folder.run("config", "show");
  expect(shown.stdout).toContain("url = ");
  expect(shown.stdout).not.toContain(postgres.password);
});
