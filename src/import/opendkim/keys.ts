// The keys that OpenDKIM signs with, so that the records in the DNS stay as they are.
import { errorText } from "../../log/logger.ts";
import type { Plan, Setting } from "../settings/plan.ts";
import { type Remark, remarkOnRest, words } from "../settings/rules.ts";
import { type OpenDkim, readPairs } from "./read.ts";

const REMARKS: readonly Remark[] = [
  [
    /^on-\S+ [rdqt]|^\w*script |^(?:requiredheaders|mustbesigned) |^include /i,
    "blocking",
    "It can refuse mail. Pillarbox refuses by DMARC alone.",
  ],
  [
    /^(?:internalhosts|peerlist|mta|macrolist) /i,
    "not-needed",
    "The mail of users and of smtp.trusted_networks is signed.",
  ],
  [/^subdomains [yt1]/i, "unsupported", "Add each subdomain to [[dkim.keys]]."],
  [/./, "not-needed", "Signing and verifying are now internal; see docs/authenticity.md."],
];

const FILE = /^(?:(?:re)?file:|(?=\.{0,2}\/))/;

async function rowsOf(dkim: OpenDkim, { value }: Setting): Promise<Setting[]> {
  if (FILE.test(value)) return readPairs(dkim.path(value.replace(FILE, "")));
  if (/^(?!csl:)\w+:/.test(value)) throw new Error("only lists and text files can be read");
  return words(value.replace(/^csl:/, "")).map((name) => ({ name, value: "", place: "" }));
}

function addKey(plan: Plan, from: Setting, domain: string, selector: string, path: string): void {
  plan.carry(from, "dkim.keys", [{ domain: domain.toLowerCase(), selector, path }], "add");
}

async function carryTables(
  plan: Plan,
  dkim: OpenDkim,
  keys: Setting,
  signers: Setting,
): Promise<void> {
  const table = await rowsOf(dkim, keys);
  plan.used("dkim.keys", keys, signers);
  for (const signer of await rowsOf(dkim, signers)) {
    const key = table.find(({ name }) => name === signer.value.split(":")[0]);
    const [written = "", selector = "", file = ""] = key?.value.split(":") ?? [];
    const senders = signer.name.replace(/^.*@/, "").toLowerCase();
    const domain = written === "%" ? senders : written.toLowerCase();
    if (!/^[./]/.test(file) || domain.includes("*")) {
      plan.block(
        signer,
        "Its mail would be signed with a key that the DNS lacks. Put its domain and key file in [[dkim.keys]].",
        signers.name,
      );
      continue;
    }
    addKey(plan, signer, domain, selector, dkim.path(file.replaceAll("%", domain)));
    if (senders !== domain) {
      plan.say(signer, "unsupported", `The key signs only the mail of ${domain}.`);
    }
  }
}

export async function carryKeys(plan: Plan, dkim: OpenDkim): Promise<void> {
  const [keys, signers, domains, selector, file] = [
    "KeyTable",
    "SigningTable",
    "Domain",
    "Selector",
    "KeyFile",
  ].map(dkim.get);
  try {
    if (keys && signers) await carryTables(plan, dkim, keys, signers);
    else if (domains && selector && file) {
      for (const { name } of await rowsOf(dkim, domains)) {
        addKey(plan, domains, name, selector.value, dkim.path(file.value));
      }
      plan.used("dkim.keys", selector, file);
    }
  } catch (error) {
    plan.block((keys ?? domains) as Setting, `${errorText(error)}. Put the keys in [[dkim.keys]].`);
  }
  remarkOnRest(plan, dkim.settings, REMARKS, ({ name, value }) => `${name} ${value}`);
}
