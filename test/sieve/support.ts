import { sieveSection } from "../../src/config/sections/mailboxes.ts";
import { EXTENSIONS } from "../../src/sieve/capabilities.ts";
import type { Host } from "../../src/sieve/host.ts";
import { compile } from "../../src/sieve/language/compile.ts";
import { Mail, type MailSource, sourceOf } from "../../src/sieve/mail.ts";
import { filter } from "../../src/sieve/plan.ts";
import type { TestServer } from "../support/server.ts";
import { utf8 } from "../support/wire.ts";

/** On the script's first line, so that line numbers stay as written. */
export const REQUIRE_ALL = `require ${JSON.stringify(EXTENSIONS)}; `;

export function message(fields: string[] = [], body = "Hello.\r\n") {
  const usual = ["From: Carol <carol@example.net>", "To: alice@example.org", "Subject: Hello"];
  const isReplaced = (field: string) => fields.some((own) => own.startsWith(field.split(" ")[0]));
  return `${[...usual.filter((field) => !isReplaced(field)), ...fields].join("\r\n")}\r\n\r\n${body}`;
}

/** What the script plans, for a user who has every folder. */
export async function plan(
  script: string,
  mail: string | MailSource = message(),
  facts: Partial<Host> = {},
) {
  const host: Host = {
    user: "alice@example.org",
    envelope: {
      from: "carol@example.net",
      to: "alice@example.org",
      originalTo: "alice@example.org",
    },
    hostname: "mail.example.org",
    now: Date.UTC(2030, 0, 15, 12),
    junk: false,
    delimiters: "+",
    hasEveryFolder: true,
    settings: sieveSection.parse({}),
    folders: async () => [{ name: "INBOX" }],
    remembers: async () => false,
    maySend: async () => ({}),
    findScript: async () => undefined,
    ...facts,
  };
  const source = typeof mail === "string" ? sourceOf(Buffer.from(mail)) : mail;
  return filter([() => compile("main", utf8(REQUIRE_ALL + script))], host, await Mail.open(source));
}

export async function holds(test: string, mail?: string | MailSource, facts?: Partial<Host>) {
  const { errors, copies } = await plan(`if ${test} { discard; }`, mail, facts);
  if (errors.length > 0) throw new Error(errors[0]);
  return copies.length === 0;
}

export async function activate(
  { store }: TestServer,
  script: string,
  account = "alice@example.org",
) {
  const source = new TextEncoder().encode(REQUIRE_ALL + script);
  await store.write("putScript", { account, name: "main", source, maxScripts: 9 });
  await store.write("activateScript", { account, name: "main" });
}
