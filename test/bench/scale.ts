// npm run bench -- scale [--scale FACTOR] [mailbox | idle]
// The same work at one size and at ten times that size, and how long another user waits meanwhile.
import { readFileSync, writeFileSync } from "node:fs";
import { loadavg } from "node:os";
import { parseArgs } from "node:util";
import { startPillarbox } from "../interop/support/pillarbox.ts";
import { PASSWORD_HASH } from "../support/config.ts";
import { literal } from "../support/imap.ts";
import { seededRandom } from "../support/random.ts";
import { SmtpClient } from "../support/smtp.ts";
import { timed } from "./figures.ts";
import { openImap } from "./imap.ts";
import { startOtherUser } from "./other-user.ts";
import { untilQuiet } from "./processes.ts";

const USERS = Array.from({ length: 20 }, (_, number) => `u${number}@example.org`);
const MESSAGES_PER_APPEND = 100;
const CONNECTING_AT_ONCE = 10;
/** As many as a command of 1 MiB has room for. */
const MAX_NAMED_UIDS = 140_000;

type Server = Awaited<ReturnType<typeof startPillarbox>>;
type Figures = { ms: number; megabytes: number; read: number; write: number };
type Measure = (name: string, work: () => Promise<unknown>) => Promise<void>;

/** Runs a workload on a new server, and gives the figures of each piece of work by its name. */
async function run(workload: typeof mailbox, size: number) {
  await using server = await startPillarbox(
    [
      'listen.imaps = { address = "127.0.0.1:0", max_connections = 10000 }',
      "limits.user_connections = 0",
      'smtp.trusted_networks = ["127.0.0.1/32"]',
      ...USERS.map((user) => `users."${user}".password = "${PASSWORD_HASH}"`),
    ].join("\n"),
  );
  using otherUser = await startOtherUser(server.port("imap"));
  const proc = `/proc/${server.child.pid}`;
  const figures = new Map<string, Figures>();
  await workload(server, size, async (name, work) => {
    // Starts the peak of memory anew: proc_pid_clear_refs(5).
    writeFileSync(`${proc}/clear_refs`, "5");
    // The other user's commands are under way when the work begins.
    const working = Bun.sleep(20).then(() => timed(work));
    const { read, write } = await otherUser.longestWaitsDuring(working);
    const ms = await working;
    const megabytes =
      Number(/VmHWM:\s+(\d+)/.exec(readFileSync(`${proc}/status`, "utf8"))[1]) / 1024;
    figures.set(name, { ms, megabytes, read, write });
  });
  return figures;
}

/** Messages of about 350 bytes, in no order of date or subject. Most are replies. */
function messageMaker() {
  const random = seededRandom();
  const word = () => random.below(36 ** 5).toString(36);
  return (number: number) => {
    const thread = random.below(1 + Math.floor(number / 2));
    return [
      `From: Sender ${number % 97} <s${number % 97}@example.net>`,
      `To: <${USERS[0]}>`,
      `Subject: Re: Topic ${thread}`,
      `Date: ${new Date(1.7e12 + random.below(1e8) * 1000).toUTCString()}`,
      `Message-ID: <${number}@example.net>`,
      `References: <${number % 4 === 0 ? word() : thread}@example.net>`,
      "",
      `Hello ${Array.from({ length: 20 }, word).join(" ")} ${number % 1000 === 0 ? "zeppelin" : ""}`,
      "",
    ].join("\r\n");
  };
}

async function mailbox(server: Server, count: number, measure: Measure) {
  using imap = await openImap(server.port("imap"), USERS[0]);
  const makeMessage = messageMaker();
  await measure("APPEND", async () => {
    for (let first = 0; first < count; first += MESSAGES_PER_APPEND) {
      const length = Math.min(MESSAGES_PER_APPEND, count - first);
      const messages = Array.from({ length }, (_, at) => literal(makeMessage(first + at)));
      await imap.command(`APPEND INBOX ${messages.join(" ")}`);
    }
  });
  // Until the search index is made.
  await untilQuiet([server.child.pid]);

  const step = (command: string, name = command) => measure(name, () => imap.command(command));
  await step("SELECT INBOX");
  await step("STATUS INBOX (MESSAGES UNSEEN SIZE)");
  await step("FETCH 1:* FLAGS");
  await step("FETCH 1:* (ENVELOPE BODYSTRUCTURE)");
  await step("FETCH 1:* BODY.PEEK[]");
  const length = Math.min(MAX_NAMED_UIDS, Math.floor(count * 0.7));
  const uids = Array.from({ length }, (_, at) => 1 + ((at * 7919) % count));
  await step(`UID FETCH ${uids.join(",")} FLAGS`, "UID FETCH of 70%, named one by one");
  await step("SEARCH BODY zeppelin");
  await step("SEARCH BODY hello");
  await step("SORT (SUBJECT DATE) UTF-8 ALL");
  await step("THREAD REFERENCES UTF-8 ALL");
  await step("STORE 1:* +FLAGS (\\Seen)");
  await step("COPY 1:* Archive");
  await step("MOVE 1:* Trash");
  await imap.command("SELECT Trash");
  await imap.command("STORE 1:* +FLAGS.SILENT (\\Deleted)");
  await step("EXPUNGE");
  await step("DELETE Archive");
}

async function idle(server: Server, count: number, measure: Measure) {
  using stack = new DisposableStack();
  const idlers = [];
  const connectEvery = async (first: number) => {
    for (let number = first; number < count; number += CONNECTING_AT_ONCE) {
      const user = USERS[number % USERS.length];
      const imap = stack.use(await openImap(server.port("imaps"), user, true));
      await imap.command("SELECT INBOX");
      await imap.idle();
      idlers.push(imap);
    }
  };
  await measure("connect, log in, SELECT, IDLE", () =>
    Promise.all(Array.from({ length: CONNECTING_AT_ONCE }, (_, first) => connectEvery(first))),
  );
  await Bun.sleep(10_000);
  await measure("a second at rest", () => Bun.sleep(1000));
  using smtp = await SmtpClient.open(server.port("smtp"));
  await measure("a delivery that wakes them all", () =>
    Promise.all([...idlers.map((imap) => imap.untilNewMail()), smtp.send({ to: USERS })]),
  );
  await measure("all of them hang up", () => {
    stack.dispose();
    return Bun.sleep(1000);
  });
}

const { values, positionals } = parseArgs({
  options: { scale: { type: "string", default: "1" } },
  allowPositionals: true,
});
console.log(`Load ${loadavg()[0].toFixed(1)} at the start. Each cell has both sizes.`);
for (const [workload, amount] of [
  [mailbox, 20_000],
  [idle, 500],
] as const) {
  if (positionals.length > 0 && !positionals.includes(workload.name)) continue;
  const size = Math.ceil(amount * Number(values.scale));
  const [small, large] = [await run(workload, size), await run(workload, 10 * size)];
  const heads = [
    "Time, ms",
    "Peak memory, MB",
    "Longest other read, ms",
    "Longest other write, ms",
  ];
  console.log(`\n| ${workload.name}: ${size}; ${10 * size} | ${heads.join(" | ")} |`);
  console.log("|---|---|---|---|---|");
  for (const [name, figures] of small) {
    const cells = Object.keys(figures).map(
      (key) => `${figures[key].toFixed(0)}; ${large.get(name)[key].toFixed(0)}`,
    );
    console.log(`| ${[name, ...cells].join(" | ")} |`);
  }
}
