// The ways out. Those that led to Dovecot end in the store.
import { listItems } from "../../config/table-name.ts";
import type { Table } from "../../config/toml/keys.ts";
import { readListFile } from "../settings/files.ts";
import type { Service } from "./master-cf.ts";
import { type Postfix, TEXT_TABLE, tableOf } from "./source.ts";

const DOVECOT_LMTP =
  /^lmtp:(?:unix:\S*(?:dovecot|\/lmtp$)|(?:inet:)?\[?(?:127\.0\.0\.1|localhost|::1)\]?(?::24)?$)/;
const DOVECOT_LDA = /dovecot-lda|dovecot\/deliver/;
const BUILT_IN = /^(?:smtp|relay|lmtp|local|virtual|error|retry|discard)$/;
const INTERNAL = "Delivery to mailboxes is now internal.";
const PIPE_KEYS = new Map(
  Object.entries({
    flags: "flags",
    user: "user",
    directory: "directory",
    null_sender: "null_sender",
    size: "max_message_size",
    eol: "eol",
  }),
);

function isLda({ value, args }: Service): boolean {
  const program = args.find((word) => word.startsWith("argv=")) ?? "";
  return value === "pipe" && DOVECOT_LDA.test(program);
}

function checkFinalDelivery({ plan, main, services }: Postfix): void {
  for (const name of [
    "virtual_transport",
    "mailbox_transport",
    "local_transport",
    "mailbox_command",
  ]) {
    const from = main.written(name);
    if (!from?.value) continue;
    const [transport] = from.value.split(":");
    const isInternal =
      DOVECOT_LMTP.test(from.value) ||
      DOVECOT_LDA.test(from.value.split(/\s/)[0] ?? "") ||
      /^(?:virtual|local)$/.test(transport ?? "") ||
      services.some((service) => service.endpoint === transport && isLda(service));
    if (isInternal) plan.say(from, "not-needed", INTERNAL);
    else
      plan.block(
        from,
        "It does not seem to be Dovecot, and mail would go to the mailboxes without it. Use Sieve, or routing.transport_maps.",
      );
  }
  for (const [name, usual] of [
    ["default_transport", "smtp"],
    ["relay_transport", "relay"],
  ] as const) {
    const from = main.written(name);
    if (!from) continue;
    if (new RegExp(`^(?:smtp|${usual}):?$`).test(from.value))
      plan.say(from, "not-needed", "It is the usual way.");
    else
      plan.block(
        from,
        "Such mail would go to its MX. Say it in routing.transport_maps or delivery.relay_host.",
      );
  }
}

function pipeOf({ args }: Service): Table {
  const start = args.findIndex((word) => word.startsWith("argv="));
  const command = args
    .slice(start)
    .map((word, at) => (at === 0 ? word.slice("argv=".length) : word));
  const settings = args.slice(0, start).map((word) => {
    const [name = "", value = ""] = word.split(/=(.*)/s);
    return [
      PIPE_KEYS.get(name) ?? name,
      name === "eol" ? value.replace("\\r", "\r").replace("\\n", "\n") : value,
    ];
  });
  return { type: "pipe", command, ...Object.fromEntries(settings) };
}

/** The text of the tables and settings that can name a transport. */
async function mentions({
  plan,
  main,
  services,
}: Postfix): Promise<{ text: string; isAll: boolean }> {
  const values = [main, ...services.map(({ parameters }) => parameters)].flatMap(({ settings }) =>
    settings.filter(({ name }) => /filter$|_maps$|_checks$|restrictions$/.test(name)),
  );
  let text = values
    .map(({ name, value }) => (name.endsWith("filter") ? `${value}:` : value))
    .join("\n");
  for (const { name, value } of values) {
    if (!/^transport_maps$|_checks$|restrictions$/.test(name)) continue;
    for (const table of listItems(value).map((item) => tableOf(main, item))) {
      if (!table || !(TEXT_TABLE.test(table.type) || /cidr|regexp|pcre/.test(table.type))) continue;
      const content = (await readListFile(table.source).catch(() => "")).replace(/^\s*#.*/gm, "");
      text += `\n${content.replace(/(\w)[ \t]*$/gm, "$1:")}`;
    }
  }
  const maps = main.get("transport_maps");
  if (maps.value && /lmtp:unix:\S*dovecot/.test(text)) {
    plan.say(
      maps,
      "unsupported",
      "An entry leads to Dovecot's LMTP, where mail would wait. Change it to mailbox:",
    );
  }
  return { text, isAll: /sql|ldap|socketmap|tcp:/.test(maps.value) };
}

export async function carryTransports(postfix: Postfix): Promise<void> {
  const { plan, main, services } = postfix;
  checkFinalDelivery(postfix);
  const { text, isAll } = await mentions(postfix);
  const named = new Set(text.match(/(?<![\w./-])[\w.-]+(?=:)/g));
  for (const service of services) {
    const { endpoint, value: program } = service;
    if (!/^(?:pipe|smtp|lmtp)$/.test(program) || BUILT_IN.test(endpoint)) continue;
    const key = ["transports", endpoint];
    if (isLda(service) && (isAll || named.has(endpoint)))
      plan.carry(service, key, { type: "mailbox" });
    else if (named.has(endpoint)) {
      plan.carry(service, key, program === "pipe" ? pipeOf(service) : { type: program });
    } else {
      const [status, note] = isAll
        ? ([
            "unsupported",
            "If a database names it, add it with `transport add`; until then its mail waits.",
          ] as const)
        : (["not-needed", isLda(service) ? INTERNAL : "No table names it."] as const);
      for (const setting of [service, ...service.parameters.settings]) {
        plan.say(setting, status, note);
      }
    }
  }
  const relay = main.get("relayhost");
  if (!relay.value) return;
  plan.carry(relay, "delivery.relay_host", relay.value);
  plan.say(
    relay,
    "carried-over",
    "Stricter: with a login, or on port 465 or 587, its certificate must be valid.",
  );
}
