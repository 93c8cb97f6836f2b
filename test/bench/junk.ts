// The junk filter on SpamAssassin's public corpus, through IMAP and SMTP. See docs/run/junk.md.
//
//   bun test/bench/junk.ts FOLDER [--older]
//
// With --older the newer half is left out, and the older one is halved again. Tune with that alone.
import { startDns } from "../support/dns.ts";
import { ImapClient, literal } from "../support/imap.ts";
import { startTestServer } from "../support/server.ts";
import { SmtpClient } from "../support/smtp.ts";
import { halves, readClass, type Sample } from "./junk-corpus.ts";

const [folder, option] = process.argv.slice(2);
if (!folder) throw new Error("usage: bun test/bench/junk.ts FOLDER [--older]");

const [spam, good] = (["spam", "ham"] as const).map((word) => {
  const split = halves(readClass(folder, word));
  if (split.older.length === 0) throw new Error(`${folder} holds no ${word}`);
  return option === "--older" ? halves(split.older) : split;
});

// An empty zone: the corpus is too old for SPF and DKIM, so the learned filter decides alone.
using dns = await startDns({});
// The whole corpus comes from one client, faster than any may send.
await using server = await startTestServer(`limits.message_rate = 0\n${dns.toml}`);

async function teach(samples: Sample[], from: string, to: string) {
  using imap = await ImapClient.logIn(server);
  for (const { content } of samples) {
    // IMAP takes no NUL in a literal.
    imap.wire.write(`a APPEND ${from} ${literal(content.replaceAll("\0", " "))}\r\n`);
    const reply = await imap.response();
    if (!reply.startsWith("a OK")) throw new Error(reply);
  }
  await imap.send(`SELECT ${from}`);
  await imap.send(`MOVE 1:* ${to}`);
}

async function score(name: string, samples: Sample[]) {
  using smtp = await SmtpClient.open(server.port("smtp"));
  server.logs.length = 0;
  let refused = 0;
  for (const { content } of samples) {
    if (!(await smtp.send({ content })).startsWith("250")) refused++;
  }
  const junk = server.logs.filter((line) => line.msg === "scored" && line.junk).length;
  const share = ((100 * junk) / samples.length).toFixed(2);
  console.log(
    `${name}: ${junk} of ${samples.length} filed in Junk (${share}%), ${refused} refused`,
  );
}

await teach(good.older, "Junk", "Archive");
await teach(spam.older, "INBOX", "Junk");
const deadline = Date.now() + 600_000;
while ((await server.store.read("listDueLessons", 0)).length > 0) {
  if (Date.now() > deadline) throw new Error("learning did not finish");
  await Bun.sleep(200);
}
console.log(`learned ${spam.older.length} spam and ${good.older.length} good messages`);
await score("spam", spam.newer);
await score("good", good.newer);
