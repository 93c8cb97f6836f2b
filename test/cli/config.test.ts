import { expect, test } from "bun:test";
import { readFileSync, writeFileSync } from "node:fs";
import { parse } from "smol-toml";
import { z } from "zod";
import { parseKey, parseValue, SETTINGS } from "../../src/cli/config.ts";
import { namedFiles, parseConfig } from "../../src/config/load.ts";
import { jsonSchema } from "../../src/config/reference.ts";
import { PASSWORD_HASH, testConfig } from "../support/config.ts";
import { spawnServer } from "../support/process.ts";
import { SmtpClient } from "../support/smtp.ts";
import { eventually } from "../support/wait.ts";
import { jsonLines, site } from "./site.ts";

const SHORT = '# Ours\nhostname = "mail.example.org" # see MX\ndomains = ["example.org"]\n';
const RELAY = '[delivery]\nrelay_host = "[127.0.0.1]:9"\nrelay_user = "me"\nrelay_password = ';

test("show prints a config that means the same, and hides secrets unless asked", async () => {
  using here = site(testConfig(`${RELAY}"hunter2"\n[queue]\nlifetime = "5d"`));
  const hidden = (await here.run("config show --changed")).stdout;
  expect(hidden).toContain('delivery.relay_password = "(hidden)"');
  for (const absent of ["hunter2", PASSWORD_HASH, "lifetime"]) expect(hidden).not.toContain(absent);

  const all = (await here.run("config show --secrets")).stdout;
  const meaning = (text) =>
    JSON.stringify(parseConfig(text, "config.toml"), (_, value) =>
      value instanceof Map ? [...value] : value,
    );
  expect(meaning(all)).toBe(meaning(here.text()));
  const defaults = jsonLines((await here.run("config show --defaults --json")).stdout);
  expect(defaults).toContainEqual({ key: "listen.smtp", value: ":25", changed: false });
  expect((await here.run("config get smtp.max_message_size")).stdout).toBe("50MB\n");
  expect(await here.run("config get tls.cert")).toMatchObject({ code: 1, stdout: "" });
});

test("keys and values read as a shell leaves them", () => {
  expect(parseKey("users.a.b@example.org.quota")).toEqual(["users", "a.b@example.org", "quota"]);
  expect(parseKey("aliases.@example.org")).toEqual(["aliases", "@example.org"]);
  expect(parseKey("directories[1].path")).toEqual(["directories", 1, "path"]);
  expect(() => parseKey("max_message_size")).toThrow("did you mean smtp.max_message_size?");
  expect(parseValue(["delivery", "relay_host"], "[relay.test]:587")).toBe("[relay.test]:587");
  expect(parseValue(["delivery", "relay_password"], "12345")).toBe("12345");
  expect(parseValue(["smtp", "max_recipients"], "50")).toBe(50);
});

test("set and unset keep comments, Windows encoding, and the listeners that were implied", async () => {
  using here = site();
  const windows = (text) => Buffer.from(`\ufeff${text.replaceAll("\n", "\r\n")}`, "utf16le");
  writeFileSync(here.configPath, windows(SHORT));
  expect((await here.run("config set hostname mx.example.org")).code).toBe(0);
  expect(readFileSync(here.configPath)).toEqual(windows(SHORT.replace("mail.", "mx.")));

  writeFileSync(here.configPath, SHORT);
  await here.run("config set listen.smtp.max_connections 5");
  await here.run("config unset listen.pop3 tls.cert");
  const { listen } = parse(here.text());
  expect(listen).toMatchObject({ smtp: { address: ":25", max_connections: 5 }, imaps: ":993" });
  expect(listen).not.toHaveProperty("pop3");
  expect(here.text()).toStartWith(SHORT);
});

test("set refuses a wrong value, and a file that is not there", async () => {
  using here = site(SHORT);
  for (const line of ["smtp.max_message_size huge", "tls.cert no.pem tls.key no.pem"]) {
    const { code, stderr } = await here.run(`config set ${line}`);
    expect([code, here.text()]).toEqual([78, SHORT]);
    expect(stderr).toContain("is unchanged");
  }
});

test("a secret comes from a file or the environment", () => {
  using here = site();
  const password = (source) =>
    parseConfig(SHORT + RELAY + source, here.configPath).delivery.relay_password;
  writeFileSync(here.join("relay"), Buffer.from("\ufeff two words\r\n", "utf16le"));
  expect(password('{ file = "relay" }')).toBe(" two words");
  expect(password('{ env = "PATH" }')).toBe(process.env.PATH);
  expect(() => password('{ env = "NO_SUCH" }')).toThrow(
    /^config.toml:7: delivery.relay_password: the environment variable NO_SUCH is not set$/,
  );
  expect(() => password('{ file = "." }')).toThrow("expected a file");
});

test("reload and set wait for the server's answer, and drop no connection", async () => {
  using here = site();
  expect((await here.run("reload")).code).toBe(69);
  await using server = await spawnServer(here.configPath);
  using client = await SmtpClient.open(server.port("smtp"));
  const { stderr } = await here.run("config set listen.pop3 127.0.0.1:0");
  expect(stderr).toBe("The running server has reloaded.\n");
  // The log is read through a pipe, which may lag behind.
  expect(await eventually(() => server.port("pop3"))).toBeGreaterThan(0);

  using taken = Bun.listen({ hostname: "127.0.0.1", port: 0, socket: { data() {} } });
  writeFileSync(here.configPath, testConfig(`[listen]\nsmtp = "127.0.0.1:${taken.port}"`));
  const refused = await here.run("reload");
  expect(refused.code).toBe(78);
  expect(refused.stderr).toContain("another program is using that port");
  expect(await client.send({})).toStartWith("250");
  using _stillOpen = await SmtpClient.open(server.port("smtp"));
});

test("set says that a new data folder needs a restart", async () => {
  using here = site();
  await using _server = await spawnServer(here.configPath);
  const { code, stderr } = await here.run("config set data_dir elsewhere");
  expect([code, parse(here.text()).data_dir]).toEqual([78, "elsewhere"]);
  expect(stderr).toContain("data_dir changes only with a restart");
});

test("set takes a negative number, and show hides the key of a DNS list", async () => {
  using here = site(SHORT);
  const key = "k".repeat(26);
  const lists = `policy.screen.dns_lists ${key}.bl.example*2 policy.client_restrictions reject_rbl_client,${key}.bl.example`;
  expect((await here.run(`config set policy.screen.allow_score -2 ${lists}`)).code).toBe(0);
  const { stdout } = await here.run("config show --changed");
  expect(stdout).toContain("policy.screen.allow_score = -2");
  expect(stdout.match(/\(hidden\)\.bl\.example/g)).toHaveLength(2);
});

test("the files of a config include each table of a restriction, as a backup needs", async () => {
  const list = "warn_if_reject check_helo_access regexp:helo, check_sender_access hash:senders";
  using here = site(`${SHORT}[policy]\nsender_restrictions = "${list}"\n`);
  for (const name of ["helo", "senders"]) writeFileSync(here.join(name), "");
  expect(await namedFiles(parseConfig(here.text(), here.configPath))).toEqual(
    ["config.toml", "helo", "senders"].map((name) => here.join(name)),
  );
});

test("the JSON Schema takes what the server takes, and not a slip", () => {
  const schema = z.fromJSONSchema(JSON.parse(JSON.stringify(jsonSchema(SETTINGS))));
  const fits = (toml) => schema.safeParse(parse(testConfig(toml))).success;
  expect(fits(`${RELAY}{ file = "x" }\n[listen]\nsmtp = [":25", { address = ":26" }]`)).toBe(true);
  expect(fits("[smtp]\nmax_message_size = 1000000")).toBe(true);
  expect(fits("[smtp]\nmax_recipents = 1")).toBe(false);
  expect(fits('[smtp]\nmax_recipients = "1"')).toBe(false);
});

test.each(["utf8", "utf16le"])(
  "a config and a table saved by Windows in %s read the same",
  async (encoding) => {
    const files = {
      "config.toml": `${SHORT}[routing]\nalias_maps = "hash:virtual"\n`,
      virtual: "info@example.org zoë@example.net,\n  bob@example.net\n",
    };
    const answers = async (save) => {
      using here = site();
      for (const [name, text] of Object.entries(files)) writeFileSync(here.join(name), save(text));
      const results = await Promise.all(
        ["config show", "table query info@example.org hash:virtual"].map((line) => here.run(line)),
      );
      return results.map(({ stdout }) => stdout).join("");
    };
    const clean = await answers((text) => text);
    expect(clean).toMatch(/zoë@example.net, +bob@example.net/);
    expect(
      await answers((text) => Buffer.from(`\ufeff${text.replaceAll("\n", "\r\n")}`, encoding)),
    ).toBe(clean);
  },
);
