// The other server's tree of folders, under the names that they have here.
import {
  decodeMailboxName,
  encodeMailboxName,
  normalizeInbox,
} from "../../imap/syntax/mailbox-name.ts";
import { MAX_MAILBOXES } from "../../mailbox/account.ts";
import { fromByteString } from "../../message/header.ts";
import { type FolderStatus, SyncError } from "../replica.ts";
import { type CommandPart, type ImapClient, stringPart } from "./client.ts";
import { fieldsOf, itemsOf, malformed, numberOf, textOf, type Value } from "./responses.ts";

const MAX_NAME_BYTES = 4096;

function prefixOf(namespace: Value): string {
  return textOf(itemsOf(namespace)[0]);
}

export class RemoteFolders {
  /** As the server wrote them, which is not always as we would. */
  private readonly written = new Map<string, string>();
  private prefix = "";
  private delimiter = "/";
  private ownPrefixes: string[] = [];
  /** Of other users' and public folders. */
  private foreignPrefixes: string[] = [];

  constructor(private readonly client: ImapClient) {}

  /** RFC 2342 §5, else RFC 3501 §6.3.8. */
  async readNamespaces(): Promise<void> {
    const data = (kind: string, values: Value[]): void => {
      if (kind === "LIST") this.delimiter = textOf(values[1]) || "/";
      if (kind !== "NAMESPACE") return;
      const [own, ...foreign] = values.map(itemsOf);
      const [prefix, delimiter] = itemsOf(own?.[0]);
      this.prefix = textOf(prefix);
      this.delimiter = textOf(delimiter) || "/";
      this.ownPrefixes = (own ?? []).map(prefixOf);
      this.foreignPrefixes = foreign.flat().map(prefixOf);
    };
    await this.client.run([this.client.has("NAMESPACE") ? "NAMESPACE" : 'LIST "" ""'], { data });
  }

  /** The name as a command takes it. */
  wireName(name: string): CommandPart {
    const levels = name.split("/").map((level) => level.replaceAll(this.delimiter, "/"));
    const path = levels.map(encodeMailboxName).join(this.delimiter);
    const made = name === "INBOX" ? name : this.prefix + path;
    return stringPart(fromByteString(this.written.get(name) ?? made));
  }

  async listNames(command: "LIST" | "LSUB"): Promise<string[]> {
    const found = new Map<string, string>();
    const data = (kind: string, [attributes, , value]: Value[]): void => {
      if (kind !== command) return;
      const written = value === null ? "NIL" : textOf(value);
      if (written === "" || written.length > MAX_NAME_BYTES) throw malformed("a bad folder name");
      const marks = itemsOf(attributes).map(textOf);
      if (marks.some((mark) => /^\\(?:noselect|nonexistent)$/i.test(mark))) return;
      if (this.isForeign(written)) return;
      const name = this.localName(written);
      if ((found.get(name) ?? written) !== written) {
        throw new SyncError(`two folders of the other server would both be ${name} here`);
      }
      if (found.set(name, written).size > MAX_MAILBOXES) throw malformed("too many folders");
    };
    await this.client.run([`${command} "" "*"`], { data });
    if (command === "LIST") for (const [name, written] of found) this.written.set(name, written);
    return [...found.keys()];
  }

  async status(name: string): Promise<FolderStatus> {
    const hasModseqs = this.client.has("CONDSTORE") || this.client.has("QRESYNC");
    const items = `MESSAGES UIDNEXT UIDVALIDITY${hasModseqs ? " HIGHESTMODSEQ" : ""}`;
    let fields = new Map<string, Value>();
    await this.client.run(["STATUS ", this.wireName(name), ` (${items})`], {
      data(kind, values): void {
        if (kind === "STATUS") fields = fieldsOf(values[1]);
      },
    });
    return {
      name,
      uidValidity: numberOf(fields.get("UIDVALIDITY")),
      uidNext: numberOf(fields.get("UIDNEXT")),
      // It is 0 for a folder that keeps none (RFC 7162 §3.1.7).
      modseq: /^[1-9]\d{0,19}$/.exec(textOf(fields.get("HIGHESTMODSEQ")))?.[0],
      messages: numberOf(fields.get("MESSAGES")),
    };
  }

  /** The longest prefix decides, since one namespace can lie within another. */
  private isForeign(written: string): boolean {
    const path = written + this.delimiter;
    const longest = (prefixes: string[]): number =>
      Math.max(-1, ...prefixes.filter((one) => path.startsWith(one)).map(({ length }) => length));
    const isInbox = written.toUpperCase() === "INBOX";
    return !isInbox && longest(this.foreignPrefixes) > longest(this.ownPrefixes);
  }

  /** A "/" within a level and the server's delimiter change places. */
  private localName(written: string): string {
    const path = written.startsWith(this.prefix) ? written.slice(this.prefix.length) : written;
    const levels = path.split(this.delimiter).map((level) => {
      const text = decodeMailboxName(level) ?? fromByteString(level);
      return text.replaceAll("/", this.delimiter);
    });
    return normalizeInbox(levels.join("/"));
  }
}
