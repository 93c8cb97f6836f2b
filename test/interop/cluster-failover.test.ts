import { expect, test } from "bun:test";
import { readMailbox } from "../support/mailbox.ts";
import { spawnServer } from "../support/process.ts";
import { SmtpClient } from "../support/smtp.ts";
import { eventually } from "../support/wait.ts";
import { issueCertificate } from "./support/certificates.ts";
import { nodeFolder, startNodes } from "./support/cluster.ts";
import { startPostgresql, startStandby } from "./support/postgresql.ts";
import { run } from "./support/programs.ts";

const PER_PHASE = Number(process.env.PER_PHASE ?? 40);

function contentOf(id: number) {
  const lines = id % 23 === 0 ? 12_000 : 50;
  return `Subject: ${id}\r\n\r\n${`line of ${id}...\r\n`.repeat(lines)}`;
}

/** Asking for a notice of success sends a message through the queue rather than past it. */
const isQueued = (id: number) => id % 3 === 0;
const idOf = (message: string) => Number(/^Subject: (\d+)/m.exec(message)?.[1]);
const bodyOf = (text: string) => text.slice(text.indexOf("\r\n\r\n"));

test("three nodes lose and double no mail while one is killed and the database fails over", async () => {
  await using primary = await startPostgresql();
  await using standby = await startStandby(primary);
  // The standby comes first, and must be passed over.
  const url = primary.url.replace("@", `@127.0.0.1:${standby.port},`);
  await using nodes = await startNodes(3, url);

  const accepted: number[] = [];
  const deferred: number[] = [];
  let nextId = 0;
  let isOver = false;
  const keepSending = async (port: number) => {
    using client = await SmtpClient.open(port);
    while (!isOver && nextId < 1000 * PER_PHASE) {
      const id = nextId++;
      const rcptParameters = isQueued(id) ? "NOTIFY=SUCCESS" : "";
      const mail = { from: "bob@example.org", content: contentOf(id), rcptParameters };
      const reply = await client.send(mail);
      expect(reply).toMatch(/^(250|4)/);
      (reply.startsWith("250") ? accepted : deferred).push(id);
      if (reply.startsWith("4")) await Promise.all([client.command("RSET"), Bun.sleep(200)]);
    }
  };
  const sendTo = (node: (typeof nodes)[0]) => [1, 2, 3].map(() => keepSending(node.port("smtp")));
  const doomed = Promise.allSettled(sendTo(nodes[0]));
  const surviving = Promise.all(nodes.slice(1).flatMap(sendTo));
  const moreMail = () => {
    const wanted = accepted.length + PER_PHASE;
    return Promise.race([surviving, eventually(() => accepted.length >= wanted)]);
  };

  await moreMail();
  await nodes[0].stop("SIGKILL");
  await moreMail();
  await primary.stop("SIGQUIT");
  await standby.sql("SELECT pg_promote()");
  await moreMail();
  isOver = true;
  await Promise.all([doomed, surviving]);

  // It gets its own leases back at once; the others would wait until it counts as dead.
  await using _revived = await spawnServer(nodes[0].folder.configPath);
  const queued = "SELECT count(*) FROM pillarbox.queue_messages";
  await eventually(async () => (await standby.sql(queued)).trim() === "0");
  const messages = await readMailbox(nodes[1]);
  const ids = messages.map(idOf);
  const stored = new Set(ids);
  expect(stored.size).toBe(ids.length);
  expect(accepted.filter((id) => !stored.has(id))).toEqual([]);
  // Their senders would try again, and so file them twice.
  expect(deferred.filter((id) => stored.has(id))).toEqual([]);
  expect(ids.filter((id, at) => bodyOf(messages[at]) !== bodyOf(contentOf(id)))).toEqual([]);
  const notices = await readMailbox(nodes[2], { user: "bob@example.org" });
  expect(notices.map(idOf).sort()).toEqual(ids.filter(isQueued).sort());
  expect((await nodes[2].folder.run("verify")).stdout).toStartWith("No damage");
}, 120_000);

test("the database is reached by verified TLS, or by its socket", async () => {
  using own = await issueCertificate("db.example.org");
  using stranger = await issueCertificate("db.example.org");
  await run(["chown", "-R", "postgres", own.key.replace("/key.pem", "")]);
  const settings = ["ssl=on", `ssl_cert_file=${own.cert}`, `ssl_key_file=${own.key}`];
  await using postgres = await startPostgresql("", settings);
  const codes = [
    `${postgres.url}?sslmode=verify-full&sslrootcert=${own.ca}`,
    `${postgres.url}?sslmode=verify-full&sslrootcert=${stranger.ca}`,
    `${postgres.url}?sslmode=verify-full`,
    `${postgres.url}?sslmode=require`,
    postgres.url.replace("127.0.0.1", encodeURIComponent(postgres.socketFolder)),
  ].map(async (url) => {
    using folder = nodeFolder(url);
    return (await folder.run("queue", "flush")).code;
  });
  expect(await Promise.all(codes)).toEqual([0, 69, 69, 0, 0]);
});
