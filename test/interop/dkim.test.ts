import { expect, test } from "bun:test";
import { generateKeyPairSync } from "node:crypto";
import { startDns } from "../support/dns.ts";
import { readMailbox } from "../support/mailbox.ts";
import { runPillarbox } from "../support/process.ts";
import { sendMail } from "../support/smtp.ts";
import { utf8 } from "../support/wire.ts";
import { startPillarbox } from "./support/pillarbox.ts";
import { startPostfix } from "./support/postfix.ts";
import { python } from "./support/programs.ts";

/** With the blanks, folding and empty lines that canonicalization is about. */
function letter(from: string) {
  const header = `From: <${from}>\r\nTo:   carol@example.net\r\nSUBJECT: Two  \r\n\tlines\r\n`;
  return utf8(`${header}\r\n.Grüße \t and  blanks \r\n\r\n\tend\r\n\r\n\r\n`);
}

/** The private key in the form that python3-dkim reads, and the record to publish. */
function makeKey(type: "rsa" | "ed25519") {
  const { privateKey, publicKey } = generateKeyPairSync(type, { modulusLength: 2048 });
  const spki = publicKey.export({ type: "spki", format: "der" });
  const published = type === "rsa" ? spki : spki.subarray(-32);
  const secret =
    type === "rsa"
      ? privateKey.export({ type: "pkcs1", format: "pem" })
      : privateKey.export({ type: "pkcs8", format: "der" }).subarray(-32).toString("base64");
  return { secret, record: `v=DKIM1; k=${type}; p=${published.toString("base64")}` };
}

test.each(["rsa", "ed25519"])("we verify python3-dkim's %s signatures", async (type) => {
  const { secret, record } = makeKey(type);
  using dns = await startDns({
    "s._domainkey.example.net": { TXT: [record] },
    "_dmarc.example.net": { TXT: ["v=DMARC1; p=reject"] },
  });
  await using server = await startPillarbox(dns.toml);
  const unsigned = letter("carol@example.net");

  for (const form of ["simple/simple", "simple/relaxed", "relaxed/simple", "relaxed/relaxed"]) {
    const options = ["example.net", `${type}-sha256`, form, secret];
    const content = (await python("dkim_sign.py", options, unsigned)) + unsigned;
    expect(await sendMail(server.port("smtp"), { content })).toStartWith("250");
    expect((await readMailbox(server)).at(-1)).toContain("dkim=pass header.d=example.net");

    for (const changed of [content.replace("Two", "Six"), content.replace("\tend", "\tEnd")]) {
      expect(await sendMail(server.port("smtp"), { content: changed })).toStartWith("550 5.7.1");
    }
  }
});

test("python3-dkim verifies both our signatures on mail that Postfix received", async () => {
  await using postfix = await startPostfix();
  await using server = await startPillarbox(
    `[delivery]\nrelay_host = "[127.0.0.1]:${postfix.port("smtp")}"`,
  );
  const user = "alice@example.org";
  const mail = { user, to: "carol@example.net", content: letter(user), tls: true };
  expect(await sendMail(server.port("submissions"), mail)).toStartWith("250");
  const [message] = await postfix.waitForMail();

  const { stdout } = await runPillarbox(["dkim", "show", "--json", "-c", server.configPath]);
  const shown = stdout
    .trim()
    .split("\n")
    .map((line) => JSON.parse(line));
  const records = JSON.stringify(Object.fromEntries(shown.map(({ name, value }) => [name, value])));
  const verify = async (text: string) =>
    JSON.parse(await python("dkim_verify.py", [records], text));

  expect(await verify(message)).toEqual({ "rsa-sha256": true, "ed25519-sha256": true });
  const changed = message.replace("Two", "Six");
  expect(await verify(changed)).toEqual({ "rsa-sha256": false, "ed25519-sha256": false });
});
