import { expect, test } from "bun:test";
import { chownSync, readdirSync, statSync } from "node:fs";
import { version } from "../../package.json";
import { parseArguments } from "../../src/cli/command.ts";
import { COMMANDS, commandHelp } from "../../src/cli/run.ts";
import { testConfig } from "../support/config.ts";
import { onPostgres } from "../support/engine.ts";
import { PILLARBOX, runPillarbox } from "../support/process.ts";
import { eventually } from "../support/wait.ts";
import { jsonLines, site } from "./site.ts";

test("every command has help with an example, and a place in the manual", async () => {
  const manual = await Bun.file(`${import.meta.dir}/../../docs/reference/commands.md`).text();
  const { stdout } = await runPillarbox(["--help"]);
  for (const [name, load] of Object.entries(COMMANDS)) {
    expect(stdout).toContain(`\n  ${name} `);
    expect(commandHelp(name, await load())).toContain(`Example:\n  pillarbox ${name}`);
    expect(manual).toContain(`\`${name}`);
  }
  expect((await runPillarbox(["user", "add", "-h"])).stdout).toStartWith(
    "Usage: pillarbox user add",
  );
  expect((await runPillarbox(["--version"])).stdout).toBe(`pillarbox ${version}\n`);
});

test.each([
  ["sevre", 64, "did you mean serve?"],
  ["user lsit", 64, "did you mean list?"],
  ["queue", 64, "expected one of list, show"],
  ["user list --jsno", 64, "did you mean --json?"],
  ["user list -c", 64, "-c needs its FILE"],
  ["user add", 64, "missing ADDRESS"],
  ["user add a@example.org hunter2", 64, "too many arguments; usage"],
  ["hash-password", 65, "the password is empty"],
  ["dkim show exmaple.org", 65, "did you mean example.org?"],
  ["user remove alcie@example.org", 67, "did you mean alice@example.org?"],
])("%s fails in one line", async (line, code, expected) => {
  using here = site();
  const result = await here.run(line);
  expect(result).toEqual({ code, stdout: "", stderr: expect.stringMatching(/^pillarbox: .*\n$/) });
  expect(result.stderr).toContain(expected);
});

test("the config is found by -c anywhere, then the environment, then the folder", async () => {
  using here = site();
  using other = site(testConfig('domains = ["example.org", "example.net"]'));
  const options = { cwd: here.path, env: { PILLARBOX_CONFIG: other.configPath } };
  const check = async (...words) => (await runPillarbox(words, options)).stdout;
  expect(await check("config", "check")).toContain("2 domains");
  expect(await check("-c", "config.toml", "config", "check")).toContain("1 domain,");
  expect(await check("config", "--config=config.toml", "check")).toContain("1 domain,");
  const missing = await here.run("serve -c absent.toml");
  expect(missing).toMatchObject({ code: 78, stderr: expect.stringContaining("hostname = ") });
});

test("config check creates nothing, and finds files that serve would fail on", async () => {
  using good = site();
  expect((await good.run("config check")).code).toBe(0);
  expect(readdirSync(good.path)).toEqual(["config.toml"]);
  await Bun.write(good.join("data/dkim/example.org.rsa1.pem"), "damaged");
  expect((await good.run("config check")).stderr).toContain("rsa1.pem as a DKIM key");

  using bad = site(testConfig('data_dir = "config.toml"\ntls = { cert = "c.pem", key = "k.pem" }'));
  const { code, stderr } = await bad.run("config check");
  expect(code).toBe(78);
  expect(stderr).toMatch(
    /^config.toml:3: data_dir: .*not a folder\nconfig.toml:\d+: tls: .*c\.pem/,
  );
});

test.each(["config check", "serve"])("%s refuses a missing relay_ca_file", async (line) => {
  using here = site(
    testConfig('delivery = { relay_host = "[127.0.0.1]:9", relay_ca_file = "ca.pem" }'),
  );
  const stderr = expect.stringMatching(/^config.toml:\d+: cannot use relay_ca_file ca.pem.*\n$/);
  expect(await here.run(line)).toMatchObject({ code: 78, stderr });
});

test("hash-password takes one line from a pipe", async () => {
  const { stdout } = await runPillarbox(["hash-password"], { input: "\ufeff pässword \r\n" });
  expect(await Bun.password.verify(" pässword ", stdout.trim())).toBe(true);
  for (const input of ["two\nlines", "x".repeat(1025)]) {
    expect((await runPillarbox(["hash-password"], { input })).code).toBe(65);
  }
});

test.each([
  ["sesamx\x7fe\r", 0],
  ["other\r", 65],
  ["\x03", 66],
])("hash-password asks twice on a terminal, unseen: %j", async (again, code) => {
  let screen = "";
  const child = Bun.spawn([...PILLARBOX, "hash-password"], {
    terminal: { data: (_, bytes) => (screen += Buffer.from(bytes)) },
  });
  await eventually(() => screen.includes("Password: "));
  child.terminal.write("sesame\r");
  await eventually(() => screen.includes("Again: "));
  child.terminal.write(again);
  expect(await child.exited).toBe(code);
  const [last] = await eventually(() => /(\$argon2|pillarbox:).*(?=\r\n)/.exec(screen));
  child.terminal.close();
  expect(screen).not.toContain("sesam");
  if (code === 0) expect(await Bun.password.verify("sesame", last)).toBe(true);
});

test("dkim show gives the same records in both forms", async () => {
  using here = site(testConfig('domains = ["example.org", "example.net"]'));
  const records = jsonLines((await here.run("dkim show Example.NET --json")).stdout);
  expect(Object.keys(records[0])).toEqual(["domain", "selector", "algorithm", "name", "value"]);
  expect(records.map(({ domain }) => domain)).toEqual(["example.net", "example.net"]);
  const zone = (await here.run("dkim show")).stdout;
  expect(zone).not.toMatch(/"[^"\n]{256}/);
  for (const { name, value } of records) {
    expect(zone.replaceAll('" "', "")).toContain(`${name}. IN TXT "${value}"\n`);
  }
});

test.if(process.getuid() === 0)("root leaves only the owner's files in a data folder", async () => {
  using here = site();
  chownSync(here.path, 4321, 4322);
  for (const line of ["dkim show", "queue flush", "queue list", "user remove bob@example.org"]) {
    expect(await here.run(line)).toMatchObject({ code: 0, stderr: "" });
  }
  const names = readdirSync(here.join("data"), { recursive: true });
  if (!onPostgres) expect(names).toContain("pillarbox.db");
  for (const name of names) expect(statSync(here.join("data", name)).uid).toBe(4321);
});

test.each([
  [["-c", "a"], [], "a"],
  [["-ca"], [], "a"],
  [["-c=a"], [], "a"],
  [["x", "--config=a=b", "y"], ["x", "y"], "a=b"],
  [["--config", "-a"], [], "-a"],
  [["-15", "-", "--", "-c", "a"], ["-15", "-", "-c", "a"], undefined],
  [["-Tlevel=matching", "-tshow.txt"], [], undefined],
])("the forms of a flag: %j", (words, operands, config) => {
  const parsed = parseArguments(words);
  expect(parsed.operands).toEqual(operands);
  expect([...parsed.flags]).toEqual(config ? [["--config", config]] : []);
});
