// The mailboxes, outgoing mail and settings that a .svtest file works on, held in memory.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { sieveSection } from "../../../src/config/sections/mailboxes.ts";
import { parseAddress } from "../../../src/message/address.ts";
import type { Host } from "../../../src/sieve/host.ts";
import { compile, type Dialect } from "../../../src/sieve/language/compile.ts";
import { Mail, sourceOf } from "../../../src/sieve/mail.ts";
import type { Plan } from "../../../src/sieve/plan.ts";

export interface Stored {
  text: string;
  flags: readonly string[];
  from?: string;
  to?: string;
}

/** Dovecot's mail store adds it, and the tests count it. */
const STORAGE_KEYWORD = "$HasNoAttachment";

const FIRST_MESSAGE =
  "From: sender@example.com\r\nTo: recipient@example.org\r\nSubject: Frop!\r\n\r\nFriep!\r\n";

/** An SMTP path as a server would hand it on, or undefined if it would refuse it. */
export function readPath(text: string) {
  const bare = text.replace(/^<(?:@[\w-]+(?:\.[\w-]+)*(?:,@[\w-]+(?:\.[\w-]+)*)*:)?(.*)>$/, "$1");
  return parseAddress(bare) || /^(?:[\w-]*|[\w.]+@[\w.-]+)$/.test(bare) ? bare : undefined;
}

export class World {
  text = FIRST_MESSAGE;
  envelope = { from: "sender@example.com", to: "recipient@example.org", originalTo: "", auth: "" };
  readonly settings = new Map<string, string>();
  readonly folders = new Map<string, Stored[]>([["INBOX", []]]);
  sent: Stored[] = [];
  readonly host: Host;

  constructor(
    readonly folder: string,
    private readonly dialect: () => Dialect,
  ) {
    const world = this;
    this.host = {
      get user() {
        return world.settings.get("sieve_user_email") ?? world.envelope.to ?? "user@example.com";
      },
      get envelope() {
        return world.envelope;
      },
      get settings() {
        const scanners = { spamtest: world.scanner("spam"), virustest: world.scanner("virus") };
        return sieveSection.parse(scanners);
      },
      get delimiters() {
        return world.settings.get("recipient_delimiter") ?? "+";
      },
      hostname: "testsuite.example.com",
      now: Date.now(),
      junk: false,
      folders: async () => [...this.folders.keys()].map((name) => ({ name })),
      remembers: async () => false,
      maySend: async () => ({}),
      findScript: async (location, name) => {
        const path = join(location === "global" ? "included-global" : "included", `${name}.sieve`);
        return existsSync(join(folder, path)) ? this.compile(path) : undefined;
      },
    };
  }

  async compile(path: string) {
    const bytes = Buffer.from(await Bun.file(join(this.folder, path)).bytes());
    return compile(path, bytes.toString("latin1"), this.dialect());
  }

  open() {
    return Mail.open(sourceOf(Buffer.from(this.text, "latin1")));
  }

  carryOut(plan: Plan, mail: Mail, text: string) {
    const withHeader = (header?: string) =>
      header === undefined ? text : header + text.slice(mail.headerEnd);
    for (const { folder, flags, header } of plan.copies) {
      this.folders.set(folder, [
        ...(this.folders.get(folder) ?? []),
        { text: withHeader(header), flags: [...flags, STORAGE_KEYWORD] },
      ]);
    }
    for (const { address, trace, header } of plan.redirects) {
      const { from } = this.envelope;
      this.sent.push({ text: trace + withHeader(header), flags: [], from, to: address });
    }
    for (const { sender, recipients, header, body } of plan.newMessages) {
      const letter = { text: `${header}\r\n${body}`, flags: [], from: sender };
      this.sent.push(...recipients.map((to) => ({ ...letter, to })));
    }
  }

  /** Dovecot's settings for a scanner, in our form. */
  private scanner(kind: string) {
    const setting = (name: string) => this.settings.get(`sieve_${kind}test_${name}`);
    const [header, pattern] = setting("status_header")?.split(/:\s*(.*)/) ?? [];
    if (!header) return undefined;
    const steps = Array.from({ length: 11 }, (_, step) => [setting(`text_value/${step}`), step]);
    const isText = setting("status_type") === "text";
    const values = isText ? Object.fromEntries(steps.filter(([text]) => text)) : undefined;
    const [maxHeader, maxPattern] = setting("score_max_header")?.split(/:\s*(.*)/) ?? [];
    const line = new RegExp(`^${maxHeader}: *(.*)`, "im").exec(this.text)?.[1] ?? "";
    const max = maxHeader
      ? new RegExp(maxPattern ?? "(.*)").exec(line)?.[1]
      : setting("score_max_value");
    return { header, pattern, values, max: max ? Number(max) : undefined };
  }
}
