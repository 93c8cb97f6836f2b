// Seeded IMAP commands. They keep clear of the differences from Dovecot that docs/reference/imap.md lists.
import { generateMessage, WORDS } from "../../support/generated-mail.ts";
import { literal } from "../../support/imap.ts";
import type { seededRandom } from "../../support/random.ts";
import { utf8 } from "../../support/wire.ts";

const FLAGS = ["\\Seen", "\\Answered", "\\Flagged", "\\Deleted", "\\Draft", "Work", "$Later"];
const FLAG_KEYS = "ALL SEEN UNSEEN ANSWERED FLAGGED UNFLAGGED DELETED UNDELETED DRAFT".split(" ");
const NUMBER_SORT_KEYS = ["ARRIVAL", "DATE", "SIZE"];
export const TEXT_SORT_KEYS = "SUBJECT FROM TO CC DISPLAYFROM DISPLAYTO".split(" ");
const PLAIN_ITEMS = "UID FLAGS INTERNALDATE RFC822.SIZE ENVELOPE BODY BODYSTRUCTURE".split(" ");
const STATUS_ITEMS = "MESSAGES UIDNEXT UIDVALIDITY UNSEEN SIZE".split(" ");
const SECTIONS = ["", "HEADER", "TEXT", "HEADER.FIELDS (FROM X-NOTE)", "HEADER.FIELDS.NOT (DATE)"];
const MALFORMED = [
  ...["FETCH", "FETCH 0 UID", "FETCH 1:x UID", "FETCH 1 NOTHING", "FETCH 1 (UID", "UID NOOP"],
  ...["STORE 1", "STORE 1 +FLOGS (a)", "SEARCH", "SEARCH OR SEEN", "SEARCH ON 31-Foo-2024"],
  ...["SEARCH CHARSET none BODY a", "SORT (DATE) UTF-8", "SORT () UTF-8 ALL", "THREAD X UTF-8 ALL"],
  ...["SEARCH RETURN (X) ALL", "STATUS INBOX (X)", "LIST", "COPY 1", "FROBNICATE", "OLDER 0"],
];

/** All of its mailboxes have names that begin with `prefix`. */
export class CommandSource {
  /** These hold the mail, and stay. */
  readonly mailboxes: string[];
  private messageCount = 0;

  constructor(
    private readonly random: ReturnType<typeof seededRandom>,
    private readonly prefix: string,
  ) {
    this.mailboxes = [`${prefix}one`, `${prefix}two`];
  }

  message(broken = false) {
    const text = generateMessage(this.random, this.messageCount++, broken);
    const time = `"0${1 + this.random.below(5)}-Jan-2024 1${this.random.below(4)}:00:00 +0000"`;
    return `(${this.some(FLAGS, 0, 2)}) ${time} ${literal(text)}`;
  }

  /** For a session whose mailbox has `count` messages. */
  next(count: number): string {
    const { pick } = this.random;
    const mailbox = () => pick(this.mailboxes);
    const onMessages = [
      () => this.onSet(count, "FETCH", `(${this.fetchItems()})`),
      () => this.onSet(count, "FETCH", pick(["ALL", "FAST", "FULL", "RFC822.HEADER"])),
      () => this.onSet(count, "STORE", this.flagChange()),
      () => this.onSet(count, "STORE", this.flagChange()),
      () => this.onSet(count, count > 25 ? "MOVE" : pick(["COPY", "MOVE"]), mailbox()),
    ];
    return pick([
      ...(count > 0 ? onMessages : []),
      () => `APPEND ${mailbox()} ${this.message()}`,
      () => `APPEND ${mailbox()} ${this.message()} ${this.message()}`,
      () => `${this.uid()}SEARCH ${this.returning()}CHARSET UTF-8 ${this.searchKey()}`,
      () => `${this.uid()}SEARCH CHARSET UTF-8 ${this.searchKey()} ${this.searchKey()}`,
      () => `${this.uid()}SORT ${this.sortOrder()} UTF-8 ${pick(["ALL", this.searchKey()])}`,
      () => `SEARCH ${pick(["", "NOT "])}${pick(["LARGER", "SMALLER"])} ${this.random.below(999)}`,
      () => this.thread(),
      () => pick(["NOOP", "CHECK", "EXPUNGE", `UID EXPUNGE ${this.set(40)}`]),
      () => pick([`SELECT ${mailbox()}`, `STATUS ${mailbox()} (${this.some(STATUS_ITEMS, 1, 4)})`]),
      () => this.onFolders(),
      () => this.onFolders(),
      () => pick([pick(MALFORMED), this.onMetadata()]),
    ])();
  }

  /** Changes the first mailbox, which is selected. */
  change(count: number): string {
    const append = `APPEND ${this.mailboxes[0]} ${this.message()}`;
    if (count === 0) return append;
    const store = this.onSet(count, "STORE", this.flagChange());
    const move = this.onSet(count, "MOVE", this.mailboxes[1]);
    return this.random.pick([append, append, store, store, move, "EXPUNGE"]);
  }

  private some(items: string[], least: number, most: number) {
    const length = least + this.random.below(most - least + 1);
    return [...new Set(Array.from({ length }, () => this.random.pick(items)))].join(" ");
  }

  private uid() {
    return this.random.pick(["", "UID "]);
  }

  private set(largest: number) {
    const { pick, below } = this.random;
    const number = () => 1 + below(largest);
    const first = number();
    const near = `${Math.min(largest, first + below(4))}:${first}`;
    return pick([`${first}`, near, near, `${near},${number()}`, "*", `${largest}:*`]);
  }

  private onSet(count: number, command: string, rest: string) {
    const uid = this.uid();
    const set = this.random.below(8) === 0 ? "$" : this.set(uid ? 2 * count : count);
    return `${uid}${command} ${set} ${rest}`;
  }

  private flagChange() {
    const { pick } = this.random;
    return `${pick(["", "+", "-"])}FLAGS${pick(["", ".SILENT"])} (${this.some(FLAGS, 0, 3)})`;
  }

  private fetchItems() {
    const { pick, below } = this.random;
    const range = pick(["", "", `<${below(500)}.${1 + below(200)}>`]);
    const section = `BODY${pick(["", ".PEEK"])}[${pick(SECTIONS)}]${range}`;
    return this.some([...PLAIN_ITEMS, section, section, "RFC822.TEXT", "SAVEDATE"], 1, 4);
  }

  private returning() {
    const { pick, below } = this.random;
    const list = pick(["ALL", `PARTIAL ${1 + below(3)}:${3 + below(9)}`]);
    const options = pick([this.some(["MIN", "MAX", "COUNT", list], 0, 3), "SAVE", "SAVE MIN"]);
    return `RETURN (${options}) `;
  }

  private searchKey(): string {
    const { pick, below } = this.random;
    const word = () => literal(utf8(pick([pick(WORDS), pick(WORDS).toUpperCase().slice(1)])));
    const person = () => literal(utf8(pick(["ann", "STONE", "example.org", "dörte", "team"])));
    const dateKey = pick(["BEFORE", "ON", "SINCE"]);
    return pick([
      () => pick([...FLAG_KEYS, "KEYWORD work", "UNKEYWORD $Later", "OLDER 1000", "YOUNGER 1000"]),
      () => `${pick(["", "SENT"])}${dateKey} ${1 + below(5)}-Jan-2024`,
      () => `${pick(["TEXT", "TEXT", "SUBJECT", "HEADER X-Note"])} ${word()}`,
      () => `${pick(["FROM", "TO", "CC", "HEADER Reply-To"])} ${person()}`,
      () => `UID ${pick([`${1 + below(20)}:${1 + below(40)}`, "$"])}`,
      () => `NOT ${this.searchKey()}`,
      () => `OR ${this.searchKey()} (${this.searchKey()})`,
    ])();
  }

  private sortOrder() {
    const { pick, below } = this.random;
    const first = pick(NUMBER_SORT_KEYS);
    const others = [...NUMBER_SORT_KEYS, ...TEXT_SORT_KEYS].filter((key) => key !== first);
    const keys = below(4) === 0 ? [first] : [first, pick(others)];
    return `(${keys.map((key) => pick([key, `REVERSE ${key}`])).join(" ")})`;
  }

  private thread() {
    const algorithm = this.random.pick(["REFERENCES", "REFS"]);
    return `${this.uid()}THREAD ${algorithm} UTF-8 ${this.random.pick(["ALL", "UNDELETED"])}`;
  }

  private onFolders() {
    const { pick } = this.random;
    const leaves = ["a/x", "a/y", "b/c d", "&AOk-"];
    const name = (names = ["a", "b", ...leaves]) => `"${this.prefix}${pick(names)}"`;
    const pattern = `"${this.prefix}${pick(["*", "%", "%/%", "a*", "a/%", "*y"])}"`;
    const selecting = pick(["", "(SUBSCRIBED) ", "(SUBSCRIBED RECURSIVEMATCH) "]);
    return pick([
      `CREATE ${name()}`,
      `CREATE ${name()}`,
      `DELETE ${name()}`,
      `RENAME ${name(leaves)} ${name(leaves)}`,
      `RENAME ${name()} ${name([`moved${this.messageCount}`])}`,
      `${pick(["SUBSCRIBE", "UNSUBSCRIBE"])} ${name()}`,
      `STATUS ${name()} (MESSAGES)`,
      `UID COPY * "${this.prefix}missing"`,
      `${pick(["LIST", "LSUB"])} "" ${pattern}`,
      `LIST ${selecting}"" ${pattern} RETURN (${selecting ? "" : "CHILDREN "}${pick(["SUBSCRIBED", "STATUS (MESSAGES)"])})`,
    ]);
  }

  private onMetadata() {
    const { pick } = this.random;
    const entry = `/${pick(["private", "shared"])}/${pick(["comment", "vendor/x/colour"])}`;
    const mailbox = pick(this.mailboxes);
    return pick([
      `SETMETADATA ${mailbox} (${entry} ${pick(["NIL", '"red"', literal("two\r\nlines")])})`,
      `GETMETADATA ${mailbox} ${entry}`,
    ]);
  }
}
