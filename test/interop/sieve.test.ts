import { expect, test } from "bun:test";
import { chownSync } from "node:fs";
import { PASSWORD } from "../support/config.ts";
import { waitForMail } from "../support/mailbox.ts";
import { runPillarbox } from "../support/process.ts";
import { seededRandom } from "../support/random.ts";
import { sendMail } from "../support/smtp.ts";
import { startPillarbox } from "./support/pillarbox.ts";
import { run, serverFolder } from "./support/programs.ts";
import { randomMessage, randomScript } from "./support/sieve-cases.ts";

const NOBODY = 65_534;
const CASES = Number(process.env.CASES ?? 40);
const ENVELOPE = [
  "-f",
  "carol+10@example.net",
  "-r",
  "ab+sale@example.org",
  "-a",
  "ab+sale@example.org",
];

/** Dovecot's listing in our words. It spells system flags in lower case. */
function readListing(listing: string) {
  const actions = Buffer.from(listing, "latin1").toString().split(/^ \* /m).slice(1);
  return actions.map((action) => {
    const flags = /add IMAP flags: (.*)/.exec(action)?.[1];
    const text = action
      .split("\n", 1)[0]
      .replace("store message in folder:", "store in")
      .replace(/redirect message to: <(.*)>/, "redirect to $1");
    return flags ? `${text}, flags ${flags}` : text;
  });
}

/** Dovecot cuts long folder names short, and has its own order of flags. */
function normalize(actions: string[]) {
  const normalized = actions.map((text) => {
    const [start, flags = ""] = text.split(", flags ");
    return [start.slice(0, 100), ...flags.toLowerCase().split(" ").sort()].join(" ");
  });
  return normalized.sort();
}

test(
  `${CASES} generated scripts act as they do in Pigeonhole's sieve-test`,
  async () => {
    using folder = serverFolder();
    const [config, script, mail] = ["dovecot.conf", "a.sieve", "mail.eml"].map((name) =>
      folder.join(name),
    );
    // sieve-test gives up root, and then makes a mail folder and a compiled script here.
    chownSync(folder.path, NOBODY, NOBODY);
    const location = `mail_location = maildir:${folder.join("Maildir")}`;
    await Bun.write(config, `mail_uid = ${NOBODY}\nmail_gid = ${NOBODY}\nssl = no\n${location}\n`);
    const random = seededRandom();
    for (let round = 0; round < CASES; round++) {
      const texts = [randomScript(random), randomMessage(random)];
      await Promise.all([Bun.write(script, texts[0]), Bun.write(mail, texts[1])]);
      const [theirs, ours] = await Promise.all([
        run(["sieve-test", "-c", config, "-C", "-x", "+editheader", ...ENVELOPE, script, mail]),
        runPillarbox(["sieve", "test", "--json", ...ENVELOPE, script, mail]),
      ]);
      expect(ours).toMatchObject({ code: 0, stderr: "" });
      const actions = ours.stdout
        .trimEnd()
        .split("\n")
        .map((line) => JSON.parse(line).text);
      expect(normalize(actions), texts.join("\n\n")).toEqual(normalize(readListing(theirs)));
    }
  },
  CASES * 5000,
);

test("sieve-connect uploads and activates a script, which then files a message", async () => {
  await using server = await startPillarbox('[listen]\nmanagesieve = "127.0.0.1:0"');
  using folder = serverFolder();
  const [script, copy] = [folder.join("rules.sieve"), folder.join("copy.sieve")];
  const connect = (...words: string[]) =>
    run(
      [
        ...[
          "sieve-connect",
          "--nosrv",
          "-4",
          "-s",
          "127.0.0.1",
          "-p",
          String(server.port("managesieve")),
        ],
        ...["--tlscafile", server.ca, "--tlshostname", "mail.example.org"],
        ...["-u", "alice@example.org", "--passwordfd", "0", "--remotesieve", "rules", ...words],
      ],
      { input: `${PASSWORD}\n` },
    );

  await Bun.write(script, 'keep;\nfileinto "A";\n');
  await expect(connect("--localsieve", script, "--upload")).rejects.toThrow("line 2");
  const text =
    'require ["fileinto", "mailbox"];\nif header :is "subject" "Hello" { fileinto :create "Sorted"; }\n';
  await Bun.write(script, text);
  await connect("--localsieve", script, "--upload");
  await connect("--activate");
  expect(await connect("--list")).toContain('"rules" ACTIVE');
  await connect("--localsieve", copy, "--download");
  expect((await Bun.file(copy).text()).trim()).toBe(text.trim());

  await sendMail(server.port("smtp"));
  expect(await waitForMail(server, 1, { folder: "Sorted" })).toHaveLength(1);
});
