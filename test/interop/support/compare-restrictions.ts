// Plays the same dialogs to Postfix and to Pillarbox, and prints both sets of replies as JSON.
// Postfix takes its name server from /etc/resolv.conf, so this runs in network and mount
// namespaces of its own: see policy.test.ts.
import { writeFileSync } from "node:fs";
import { stringify } from "smol-toml";
import { testConfig } from "../../support/config.ts";
import { startDns } from "../../support/dns.ts";
import { spawnServer } from "../../support/process.ts";
import { SmtpClient } from "../../support/smtp.ts";
import { eventually } from "../../support/wait.ts";
import { Wire } from "../../support/wire.ts";
import { startPostfix } from "./postfix.ts";
import { run, serverFolder } from "./programs.ts";
import { CLASSES, generateSetups, TABLES, TRUSTED, ZONE } from "./restriction-cases.ts";

const FIRST_PORT = 3000;

/** The codes of the replies, until one ends the dialog. */
async function play(port: number, { clientIp, commands }) {
  using client = new SmtpClient(await Wire.connect(port, { clientIp }));
  const codeOf = (reply: string) => /^[23]|^\d+ [\d.]+/.exec(reply)?.[0] ?? reply;
  const codes = [codeOf(await client.reply())];
  let hasRecipient = false;
  for (const [index, command] of commands.entries()) {
    const wasTaken = /^[23]/.test(codes.at(-1) ?? "");
    const followsRcpt = commands[index - 1]?.startsWith("RCPT");
    hasRecipient ||= followsRcpt && wasTaken;
    if (followsRcpt ? command === "DATA" && !hasRecipient : !wasTaken) break;
    codes.push(codeOf(await client.command(command)));
  }
  return codes;
}

using folder = serverFolder();
const interfaces = await Bun.file("/proc/net/dev").text();
if (/^\s*(?:eth|en)\w+:/m.test(interfaces)) throw new Error("run this under unshare --net --mount");
await run(["ip", "link", "set", "lo", "up"]);
// Without an address beyond loopback's, the C library looks up no names.
await run(["ip", "address", "add", "198.51.100.1/32", "dev", "lo"]);
const system = { "resolv.conf": "nameserver 127.0.0.1\noptions attempts:1\n", hosts: "" };
for (const [name, content] of Object.entries({ ...system, ...TABLES })) {
  writeFileSync(folder.join(name), content);
  await run(["touch", "-d", "1 minute ago", folder.join(name)]);
  if (name in system) await run(["mount", "--bind", folder.join(name), `/etc/${name}`]);
}
using dns = await startDns(ZONE, 53);

const setups = generateSetups(Number(process.env.SETUPS ?? 40), 12);
const withPaths = (list: string[]) => list.map((one) => one.replace("@", `${folder.path}/`));
const settings = {};
const services = setups.map(({ lists, delays }, index) => {
  const options = Object.entries(lists).map(([name, list]) => {
    const whole = name === "recipient" ? ["no_relay", ...list] : [...list];
    // It changes nothing, but Postfix will not start without it.
    if (/^re/.test(name)) whole.push("permit_mynetworks", "reject_unauth_destination");
    settings[`list_${index}_${name}`] = withPaths(whole).join(", ");
    return `-o smtpd_${name}_restrictions=$list_${index}_${name}`;
  });
  options.push(`-o smtpd_delay_reject=${delays ? "yes" : "no"}`);
  return `127.0.0.1:${FIRST_PORT + index} inet n - n - - smtpd ${options.join(" ")}`;
});
const users = "alice@example.org=alice, bob@example.org=bob";
await using _postfix = await startPostfix({
  domain: "example.org",
  services: services.join("\n"),
  settings: {
    ...settings,
    ...Object.fromEntries(Object.entries(CLASSES).map(([name, list]) => [name, list.join(", ")])),
    smtpd_restriction_classes: `no_relay, ${Object.keys(CLASSES).join(", ")}`,
    // What intake does, whatever the lists say.
    no_relay: `check_client_access cidr:{ {!${TRUSTED} reject_unauth_destination} }`,
    mynetworks: TRUSTED,
    relay_domains: "relayed.test",
    recipient_delimiter: "+",
    virtual_mailbox_maps: `inline:{${users}}`,
    smtpd_sender_login_maps: `inline:{${users}}`,
    // Without SASL it skips reject_sender_login_mismatch. No dialog gets as far as AUTH.
    smtpd_sasl_auth_enable: "yes",
    smtpd_tls_auth_only: "yes",
    default_transport: "discard",
    smtpd_peername_lookup: "yes",
    smtpd_error_sleep_time: 0,
    // A process that is used again remembers that it has checked an earlier client's sender.
    max_use: 1,
    content_filter: "discard:",
  },
});

const configPath = folder.join("config.toml");
const configure = (policy: object) => {
  const routing = { relay_domains: ["relayed.test"] };
  const toml = stringify({ policy, routing, smtp: { trusted_networks: [TRUSTED] } });
  writeFileSync(configPath, testConfig(`${toml}\n${dns.toml}`));
};
configure({});
await using pillarbox = await spawnServer(configPath);

const cases = [];
for (const [index, { lists, delays, dialogs }] of setups.entries()) {
  const named = Object.entries(lists).map(([name, list]) => [
    `${name}_restrictions`,
    withPaths(list),
  ]);
  configure({ ...Object.fromEntries(named), classes: CLASSES, delay_reject: delays });
  pillarbox.child.kill("SIGHUP");
  const reloads = () => pillarbox.logs.filter(({ msg }) => msg === "reloaded").length;
  await eventually(() => reloads() > index, "the reload");
  for (const dialog of dialogs) {
    const ports = [FIRST_PORT + index, pillarbox.port("smtp")];
    const [theirs, ours] = await Promise.all(ports.map((port) => play(port, dialog)));
    cases.push({ lists, delays, dialog, theirs, ours });
  }
}
await Bun.write(Bun.stdout, JSON.stringify(cases));
