import { expect, test } from "bun:test";
import { writeFileSync } from "node:fs";
import { formatLine, parseDefinition } from "../../src/cli/transport-settings.ts";
import { parseConfig } from "../../src/config/load.ts";
import { testConfig } from "../support/config.ts";
import { runPillarbox } from "../support/process.ts";
import { seededRandom } from "../support/random.ts";
import { startTestServer } from "../support/server.ts";
import { sendMail } from "../support/smtp.ts";
import { jsonLines, site } from "./site.ts";

test("transports are added, changed, listed and removed, and comments stay", async () => {
  const original = `# Ours\n${testConfig()}`;
  using here = site(original);
  expect((await here.run("transport add store lmtp:host.example:24 --concurrency 3")).code).toBe(0);
  expect((await here.run("transport add store discard:")).stderr).toContain("already");
  expect((await here.run("transport edit store lmtp:unix:/run/lmtp --rate-delay 2s")).code).toBe(0);
  expect(jsonLines((await here.run("transport list --json")).stdout).at(-1)).toEqual({
    name: "store",
    type: "lmtp",
    next_hop: "unix:/run/lmtp",
    concurrency: 3,
    rate_delay: "2s",
  });
  expect((await here.run("transport remove store")).code).toBe(0);
  expect(here.text().trim()).toBe(original.trim());
});

test("a webhook is given a secret, which only export prints again", async () => {
  using here = site();
  const { stdout } = await here.run("transport add hook webhook:https://app.example/mail");
  const [secret] = /whsec_\S+/.exec(stdout);
  expect((await here.run("transport show hook")).stdout).not.toContain(secret);
  expect((await here.run("transport export")).stdout).toBe(
    `hook webhook:https://app.example/mail { secret = "${secret}" }\n`,
  );
});

test("import takes a file as Windows saves it, and all of it or nothing", async () => {
  using here = site();
  const lines = [
    "store lmtp:host.example:24",
    'desk pipe:/bin/ticket -q ${user} { user = "nobody" }',
  ];
  const before = here.text();
  const refused = await here.run("transport import", `${lines[0]}\nbad uucp:host\n`);
  expect(refused.stderr).toContain("input:2: expected TYPE:TARGET");
  expect(here.text()).toBe(before);
  writeFileSync(
    here.join("list"),
    Buffer.from(`\ufeff# Ours\r\n${lines.join("\r\n")}\r\n`, "utf16le"),
  );
  expect((await here.run("transport import list")).code).toBe(0);
  expect((await here.run("transport export")).stdout).toBe(`${lines.join("\n")}\n`);
});

test("any command reads back from its line as it was", () => {
  const random = seededRandom();
  for (let round = 0; round < 300; round++) {
    const word = () => random.text(["a", " ", "{", "}", '"', ":", "${user}", "\n", "#"], 3);
    const settings = { type: "pipe", command: [`/bin/${word()}`, word(), word()], user: "nobody" };
    expect(parseDefinition(formatLine("x", settings).slice(2))).toEqual(settings);
  }
});

test("one that the config, a table file or queued mail uses is not removed", async () => {
  const desk = '[transports.desk]\ntype = "lmtp"\nnext_hop = "unix:missing"\n';
  const maps = '["inline:{desk.example=desk:}", "hash:ways", "regexp:patterns"]';
  await using server = await startTestServer(
    `${desk}[routing]\nrelay_domains = "desk.example"\ntransport_maps = ${maps}`,
    { ways: "a.example desktop:\nb.example  Desk:host\n", patterns: "/^a b@/ desk:\n" },
  );
  await sendMail(server.port("smtp"), { to: "a@desk.example" });
  await server.logged("deferred");
  const { stderr, code } = await runPillarbox([
    "transport",
    "remove",
    "desk",
    "-c",
    server.configPath,
  ]);
  expect(code).toBe(65);
  expect(stderr).toMatch(
    /config.toml:\d+ names it; ways:2 names it; patterns:1 names it; mail for 1 recipient/,
  );
});

test.each([
  ['[transports.a]\ntype = "uucp"', 'transports.a.type: expected one of "mailbox"'],
  ['[transports.a]\ntype = "pipe"\ncommand = ["x", "$usr"]', 'in place of "usr"'],
  ['[transports.a]\ntype = "pipe"\ncommand = "x"\nuser = "root"', "other than root"],
  ['[transports.a]\ntype = "mbox"', "transports.a.path: is missing"],
  ['[transports.a]\ntype = "lmtp"\nurl = "x"', "transports.a.url: unknown setting"],
  ['[transports.smtp]\ntype = "lmtp"', "built in"],
  ['[transports.alias-file]\ntype = "discard"', "reserved"],
])("%j is refused", (toml, problem) => {
  expect(() => parseConfig(testConfig(toml), "config.toml")).toThrow(problem);
});

test("config check finds a user or a program that this machine lacks", async () => {
  using here = site(
    testConfig(`
    [transports]
    fine = { type = "pipe", command = "cat", user = "nobody" }
    lost = { type = "pipe", command = "./missing" }
    box = { type = "mbox", path = "box", user = "no-such-user" }`),
  );
  const { stderr } = await here.run("config check");
  expect(stderr).toMatch(
    /^.*transports.lost: .*missing is no program.*\n.*transports.box: no-such-user.*\n$/,
  );
});
