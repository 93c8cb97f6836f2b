import { existsSync } from "node:fs";
import { listItems } from "../../config/table-name.ts";
import { readListFile } from "../settings/files.ts";
import { isYes, words } from "../settings/rules.ts";
import { matchList, type Postfix, TEXT_TABLE, tableOf, tablesOf } from "./source.ts";

const TABLES = {
  canonical_maps: "canonical_maps",
  sender_canonical_maps: "sender_canonical_maps",
  recipient_canonical_maps: "recipient_canonical_maps",
  smtp_generic_maps: "generic_maps",
  relocated_maps: "relocated_maps",
  transport_maps: "transport_maps",
  relay_recipient_maps: "relay_recipient_maps",
  sender_dependent_relayhost_maps: "sender_relay_maps",
  smtp_sasl_password_maps: "relay_login_maps",
};

const DOMAIN_LISTS = { relay_domains: "relay_domains", virtual_alias_domains: "alias_domains" };

/** Here any alias may name commands and files, also in a list that some user keeps. */
async function checkAliasRights({ plan, main }: Postfix, files: readonly string[]): Promise<void> {
  const texts = await Promise.all(files.map((path) => readListFile(path).catch(() => "")));
  const hasLists = texts.some((text) => /:include:/i.test(text.replace(/^[ \t]*#.*/gm, "")));
  for (const kind of ["commands", "files"]) {
    const from = main.get(`allow_mail_to_${kind}`);
    const allowed = words(from.value.toLowerCase());
    if (!allowed.includes("alias")) {
      plan.block(from, `Alias files could name ${kind}.`);
    } else if (hasLists && !allowed.includes("include")) {
      plan.block(from, `Whoever can write an :include: list could name ${kind} in it.`);
    }
  }
}

function checkForwardFiles({ plan, main }: Postfix): void {
  const from = main.get("forward_path");
  const note = "Users' .forward files are not read. Say what they do in [aliases], or in Sieve.";
  if (from.value) plan.say(from, "unsupported", note);
}

async function carryAliasFiles(postfix: Postfix, hasLocalDomain: boolean): Promise<void> {
  const { plan, main } = postfix;
  const from = main.get("alias_maps");
  const isDefault = from.place === "default";
  if (!hasLocalDomain) {
    const note = "It serves no domain but localhost. Put what you need of it in [aliases].";
    if (from.value && !isDefault) plan.say(from, "unsupported", note);
    return;
  }
  const files = listItems(from.value).flatMap((item) => {
    const table = tableOf(main, item);
    if (table && TEXT_TABLE.test(table.type)) {
      return isDefault && !existsSync(table.source) ? [] : [table.source];
    }
    plan.say(
      from,
      "unsupported",
      "Only its text files are taken. Put other tables in routing.alias_maps.",
    );
    return [];
  });
  if (files.length === 0) return;
  plan.carry(from, "routing.alias_files", files);
  await checkAliasRights(postfix, files);
}

/** `local` has the domains of mydestination, which share their users. */
function carryAliases(postfix: Postfix, [first, ...others]: readonly string[]): void {
  const { plan, main } = postfix;
  const from = main.get("virtual_alias_maps");
  const tables = tablesOf(postfix, from);
  // Dovecot is given the whole address, and may then keep the users of each domain apart.
  const keepsDomain =
    main.text("mailbox_transport") || /^(?!local\b)./.test(main.text("local_transport"));
  if (others.length > 0 && keepsDomain && main.written("local_recipient_maps")) {
    const note = `Each domain has its own users. If they are shared, alias @DOMAIN to @${first}.`;
    plan.say(main.get("mydestination"), "carried-over", note);
  } else if (others.length > 0) {
    tables.push(`inline:{${others.map((domain) => `@${domain}=@${first}`).join(", ")}}`);
    plan.say(
      main.get("mydestination"),
      "carried-over",
      `Its other domains are aliases of ${first}.`,
    );
  }
  if (tables.length > 0) plan.carry(from, "routing.alias_maps", tables);
}

export async function carryRouting(postfix: Postfix, local: readonly string[]): Promise<void> {
  const { plan, main } = postfix;
  const delimiter = main.written("recipient_delimiter");
  if (delimiter?.value === "+") plan.used("routing.delimiters", delimiter);
  else if (delimiter) plan.carry(delimiter, "routing.delimiters", delimiter.value);
  else plan.carry(main.get("recipient_delimiter"), "routing.delimiters", "", "offer");
  carryAliases(postfix, local);
  await carryAliasFiles(postfix, local.length > 0);
  if (local.length > 0) checkForwardFiles(postfix);

  for (const [name, key] of Object.entries(TABLES)) {
    const from = main.get(name);
    if (!from.value) continue;
    if (key === "relay_login_maps" && !isYes(main.get("smtp_sasl_auth_enable"))) {
      plan.say(from, "not-needed", "smtp_sasl_auth_enable is off.");
    } else plan.carry(from, ["routing", key], tablesOf(postfix, from));
  }
  for (const [name, key] of Object.entries(DOMAIN_LISTS)) {
    const from = main.written(name);
    if (!from) continue;
    const items = await matchList(postfix, from);
    const exception = items.findIndex((item) => item.startsWith("!"));
    if (exception >= 0) {
      plan.block(from, "There are no exceptions: all from the first ! on would be left out.");
    }
    const kept = items.slice(0, exception < 0 ? undefined : exception);
    const domains = kept
      .filter((item) => !/^localhost\b/.test(item) && !local.includes(item))
      .map((item) => String(tableOf(main, item) ?? item));
    if (name === "relay_domains" && domains.length === 0) continue;
    plan.carry(from, ["routing", key], domains);
    if (name === "relay_domains") {
      plan.say(from, "carried-over", 'Stricter: subdomains need an entry ".domain".');
    }
  }
}
