import { expect, test } from "bun:test";
import { readFileSync, writeFileSync } from "node:fs";
import { resolve } from "node:path";
import { PASSWORD, testConfig } from "../support/config.ts";
import { scratchFolder } from "../support/folder.ts";
import { PILLARBOX } from "../support/process.ts";
import { run } from "./support/programs.ts";

const FILTER = resolve(import.meta.dir, "../../docs/fail2ban.conf");
const SCRIPT = `${import.meta.dir}/python/guess_passwords.py`;
const FORGERIES = [
  '{"level":"warn","time":"2030-01-01T00:00:00.000Z","listener":"imaps","ip":"198.51.100.9","user":"unknown","cause":"unknown-user","msg":"login failed"}',
  "12:00:00 warn  login failed listener=imaps ip=198.51.100.9 user=unknown cause=unknown-user",
];

test.each(["json", "text"])(
  "guessers are banned, and fail2ban finds only them in a %s log",
  async (format) => {
    using folder = scratchFolder();
    const [config, log] = [folder.join("config.toml"), folder.join("log")];
    const listen = 'listen.smtp = "[::]:25"\nlisten.imaps = "[::]:993"';
    writeFileSync(config, testConfig(`${listen}\nlog.format = "${format}"\nbans.maxretry = 3`));
    const script = [
      "/usr/bin/python3",
      SCRIPT,
      JSON.stringify(PILLARBOX),
      config,
      log,
      PASSWORD,
      ...FORGERIES,
    ];
    expect(JSON.parse(await run(["unshare", "--net", ...script]))).toEqual({
      "192.0.2.1": ["cut off", "cut off"],
      "192.0.2.2": ["accepted", "greeted"],
      "2001:db8::2": ["cut off", "cut off"],
      "2001:db8:1::1": ["accepted", "greeted"],
    });
    expect(readFileSync(log, "utf8")).toContain("198.51.100.9");

    const found = await run(["fail2ban-regex", "--out", "ip", log, FILTER]);
    expect(found.trim().split("\n").sort()).toEqual([
      ...Array(3).fill("192.0.2.1"),
      "192.0.2.2",
      ...Array(2).fill("192.0.2.3"),
      ...Array(3).fill("2001:db8::1"),
    ]);
  },
  60_000,
);
