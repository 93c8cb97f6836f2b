// Plays the same commands against Pillarbox and Dovecot. SEED=n tries other cases.
import { afterAll, beforeAll, expect, test } from "bun:test";
import { WORDS } from "../support/generated-mail.ts";
import { ImapClient, literal } from "../support/imap.ts";
import { seededRandom } from "../support/random.ts";
import { utf8 } from "../support/wire.ts";
import { startDovecot } from "./support/dovecot.ts";
import { listParts, toFacts } from "./support/imap-answers.ts";
import { CommandSource, TEXT_SORT_KEYS } from "./support/imap-commands.ts";
import { startPillarbox } from "./support/pillarbox.ts";

// With Maildir and two busy sessions, Dovecot now and then gives a message a new UID.
const DOVECOT_SETTINGS = `
  mail_fsync = never
  mail_location = sdbox:~/mail:LAYOUT=index:NO-NOSELECT
  imap_metadata = yes
  mail_attribute_dict = file:%h/attributes
`;

let servers: { port(listener: "imap"): number; [Symbol.asyncDispose](): Promise<void> }[] = [];
beforeAll(async () => {
  servers = [await startPillarbox(), await startDovecot({ settings: DOVECOT_SETTINGS })];
});
afterAll(() => Promise.all(servers.map((server) => server[Symbol.asyncDispose]())));

/** A session with each server. */
async function connect() {
  const clients = await Promise.all(servers.map((server) => ImapClient.logIn(server)));
  const history: string[] = [];
  const session = {
    count: 0,
    /** What each server has for an item of STATUS. */
    async ask(mailbox: string, item: string) {
      const answers = clients.map((client) => client.ok(`STATUS ${mailbox} (${item})`));
      return (await Promise.all(answers)).map(([status]) => /(\d+)\)$/.exec(status)?.[1]);
    },
    /** Each server gets its own of `values` in place of "<own>". Returns our responses. */
    async compare(command: string, values: string[] = []) {
      const [ours, theirs] = await Promise.all(
        clients.map((client, at) => client.send(command.replace("<own>", values[at]))),
      );
      history.push(JSON.stringify(command.slice(0, 100)));
      const [ourFacts, theirFacts] = toFacts(command, ours, theirs);
      expect(ourFacts, `after\n${history.slice(-8).join("\n")}`).toEqual(theirFacts);
      for (const response of ours) {
        if (response.endsWith(" EXPUNGE")) session.count--;
        if (response.endsWith(" EXISTS")) session.count = Number(response.split(" ")[1]);
      }
      return ours;
    },
    [Symbol.dispose]() {
      for (const client of clients) client[Symbol.dispose]();
    },
  };
  return session;
}

test.each([
  [1, "nothing"],
  [2, "CONDSTORE"],
  [3, "QRESYNC"],
])("random commands of two sessions, round %d, with %s enabled", async (round, extension) => {
  const random = seededRandom(round);
  const source = new CommandSource(random, `r${round}-`);
  using first = await connect();
  using second = await connect();
  for (const mailbox of source.mailboxes) {
    await first.compare(`CREATE ${mailbox}`);
    for (let i = 0; i < 12; i++) await first.compare(`APPEND ${mailbox} ${source.message()}`);
  }
  for (const session of [first, second]) {
    if (extension !== "nothing") await session.compare(`ENABLE ${extension}`);
    await session.compare(`SELECT ${source.mailboxes[0]}`);
  }
  for (let turn = 0; turn < 30; turn++) {
    const session = turn % 2 === 0 ? first : second;
    await session.compare("NOOP");
    for (let i = 0; i < 15; i++) {
      const command = source.next(session.count);
      // The two differ on these if the mailbox does not exist.
      const needed = /^(?:SUBSCRIBE|RENAME) (".*?")/.exec(command)?.[1];
      if (needed) await session.compare(`CREATE ${needed}`);
      await session.compare(command);
    }
    await session.compare("UID FETCH 1:* (FLAGS RFC822.SIZE)");
  }
});

test("a client that was away is told the same changes", async () => {
  const source = new CommandSource(seededRandom(5), "away-");
  const [mailbox] = source.mailboxes;
  using busy = await connect();
  using away = await connect();
  for (const name of source.mailboxes) await busy.compare(`CREATE ${name}`);
  for (let i = 0; i < 20; i++) await busy.compare(`APPEND ${mailbox} ${source.message()}`);
  for (const session of [busy, away]) await session.compare("ENABLE QRESYNC");
  await busy.compare(`SELECT ${mailbox}`);
  const validities = await away.ask(mailbox, "UIDVALIDITY");
  for (let round = 0; round < 20; round++) {
    const modseqs = await away.ask(mailbox, "HIGHESTMODSEQ");
    for (let i = 0; i < 4; i++) await busy.compare(source.change(busy.count));
    const known = modseqs.map((modseq, at) => `${validities[at]} ${modseq}`);
    await away.compare(`EXAMINE ${mailbox} (QRESYNC (<own>))`, known);
    await away.compare("UID FETCH 1:1000 FLAGS (CHANGEDSINCE <own> VANISHED)", modseqs);
    await away.compare(
      "UID SEARCH MODSEQ <own>",
      modseqs.map((modseq) => `${Number(modseq) + 1}`),
    );
    await away.compare("UNSELECT");
    await busy.compare(`UID STORE 1:* (UNCHANGEDSINCE <own>) +FLAGS (Round${round})`, modseqs);
  }
});

test.each([
  ["sound", false],
  ["broken", true],
])("generated messages that are %s", async (kind, broken) => {
  const source = new CommandSource(seededRandom(4), "");
  using session = await connect();
  await session.compare(`CREATE ${kind}`);
  await session.compare(`SELECT ${kind}`);
  const whole: number[] = [];
  for (let number = 1; number <= 60; number++) {
    const message = source.message(broken);
    await session.compare(`APPEND ${kind} ${message}`);
    const fetch = (items: string) => session.compare(`FETCH ${number} (${items})`);
    await fetch("ENVELOPE RFC822.SIZE BODY.PEEK[] BODY.PEEK[HEADER] BODY.PEEK[TEXT]");
    const [structure] = await fetch("BODYSTRUCTURE");
    if (structure.includes('BODYSTRUCTURE ("text"')) await fetch("PREVIEW");
    // An empty part stands in for those of a multipart in which none was found.
    if (!structure.includes('"7BIT" 0 0')) whole.push(number);
    for (const { path, isLeaf, isMessage } of listParts(structure)) {
      await fetch(`BODY.PEEK[${path}] BODY.PEEK[${path}.MIME]`);
      if (isMessage) await fetch(`BODY.PEEK[${path}.HEADER] BODY.PEEK[${path}.TEXT]`);
      if (!isLeaf || /=ZZ|!!!|x-uuencode/.test(message)) continue;
      await fetch(`BINARY.PEEK[${path}]${path.includes(".") ? "" : ` BINARY.SIZE[${path}]`}`);
    }
  }
  for (const key of ["DATE", ...TEXT_SORT_KEYS]) await session.compare(`SORT (${key}) UTF-8 ALL`);
  for (const algorithm of ["ORDEREDSUBJECT", "REFERENCES", "REFS"]) {
    await session.compare(`THREAD ${algorithm} UTF-8 ALL`);
  }
  for (const word of WORDS.map((text) => literal(utf8(text)))) {
    await session.compare(`SEARCH CHARSET UTF-8 ${whole} TEXT ${word}`);
    await session.compare(`SEARCH CHARSET UTF-8 ${whole} NOT TEXT message/rfc822 BODY ${word}`);
  }
});
