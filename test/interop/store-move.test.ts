import { expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { mkdirSync, readFileSync, renameSync } from "node:fs";
import { outcomeOf, setOwnPassword } from "../accounts/support.ts";
import { PASSWORD } from "../support/config.ts";
import { ImapClient, literal } from "../support/imap.ts";
import { runPillarbox, spawnServer } from "../support/process.ts";
import { sendMail } from "../support/smtp.ts";
import { eventually } from "../support/wait.ts";
import { nodeFolder } from "./support/cluster.ts";
import { startPostgresql } from "./support/postgresql.ts";

const LARGE = `\r\n${randomBytes(600_000)
  .toString("base64")
  .replace(/.{1,76}/g, "$&\r\n")}`;

type Server = Awaited<ReturnType<typeof spawnServer>>;

async function fill(server: Server) {
  await sendMail(server.port("smtp"), { content: LARGE });
  await sendMail(server.port("smtp"), { to: "carol@example.net" });
  using client = await ImapClient.logIn(server);
  await client.append("INBOX", "Subject: gone\r\n\r\n", "Subject: caf\xe9 \x01 1\r\n\r\nkept\r\n");
  await client.ok(`SETMETADATA INBOX (/private/comment ${literal("a note")})`);
  await client.ok("SELECT INBOX");
  await client.ok("STORE 2 +FLAGS (\\Deleted)");
  await client.ok("STORE 3 +FLAGS (\\Seen work)");
  await client.ok("EXPUNGE");
  return await makeAndDelete(server);
}

/** Gives the id of a new mailbox, which no later one may have. */
async function makeAndDelete(server: Server) {
  using client = await ImapClient.logIn(server);
  const id = /MAILBOXID \((.*?)\)/.exec((await client.send("CREATE Brief")).join())?.[1];
  await client.ok("DELETE Brief");
  return id;
}

async function describe(server: Server) {
  using client = await ImapClient.logIn(server);
  return [
    await outcomeOf(server, "dave@example.org", PASSWORD),
    await outcomeOf(server, "bob@example.org", "own"),
    await client.ok('LIST "" * RETURN (SUBSCRIBED STATUS (UIDNEXT UIDVALIDITY HIGHESTMODSEQ))'),
    await client.ok("GETMETADATA INBOX /private/comment"),
    await client.ok("EXAMINE INBOX"),
    await client.ok("FETCH 1:* (UID FLAGS MODSEQ INTERNALDATE EMAILID ENVELOPE BODY.PEEK[])"),
    await client.ok("SEARCH BODY kept"),
  ];
}

test("store move carries an installation to PostgreSQL and back", async () => {
  await using postgres = await startPostgresql();
  using home = nodeFolder("");
  const refusal = async (to: string) => (await home.run("store", "move", "--to", to)).stderr;
  await using first = await spawnServer(home.configPath);
  const mailboxIds = [await fill(first)];
  await runPillarbox(["user", "add", "dave@example.org", "--store", "-c", home.configPath], {
    input: PASSWORD,
  });
  await setOwnPassword(home.configPath, "bob@example.org", "own");
  await eventually(async () => (await outcomeOf(first, "bob@example.org", "own")) === "OK");
  const before = await describe(first);
  expect(before.slice(0, 2)).toEqual(["OK", "OK"]);
  const keys = (await home.run("dkim", "show")).stdout;
  expect(await refusal("postgres")).toContain("name the database in store.url");
  home.setUrl(postgres.url);
  expect(await refusal("postgres")).toContain("a server is running");
  await first.stop();
  expect((await home.run("queue", "list")).stderr).toContain("store move --to postgres");

  const source = readFileSync(home.join("data/pillarbox.db"));
  const moved = await home.run("store", "move", "--to", "postgres");
  expect(moved).toMatchObject({ stderr: "", stdout: expect.stringContaining("1 large message.") });
  expect(readFileSync(home.join("data/pillarbox.db")).equals(source)).toBe(true);
  expect(await refusal("postgres")).toContain("not empty");
  expect(await refusal("sqlite")).toContain("not empty");

  using elsewhere = nodeFolder(postgres.url);
  await using second = await spawnServer(elsewhere.configPath);
  expect(await describe(second)).toEqual(before);
  expect((await elsewhere.run("dkim", "show")).stdout).toBe(keys);
  expect(await sendMail(second.port("smtp"), { content: LARGE })).toStartWith("250");
  mailboxIds.push(await makeAndDelete(second));
  const later = await describe(second);

  mkdirSync(home.join("old"));
  for (const name of ["pillarbox.db", "bodies"]) {
    renameSync(home.join("data", name), home.join("old", name));
  }
  expect(await refusal("sqlite")).toContain("stop every node");
  await second.stop();
  expect(await refusal("sqlite")).toBe("");
  home.setUrl("");
  await using third = await spawnServer(home.configPath);
  expect(await describe(third)).toEqual(later);
  mailboxIds.push(await makeAndDelete(third));
  expect(new Set(mailboxIds).size).toBe(3);
  expect((await home.run("queue", "list")).stdout).toContain("carol@example.net");
  expect((await home.run("verify")).stdout).toStartWith("No damage");
});
