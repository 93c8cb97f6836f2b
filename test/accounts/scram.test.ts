// gsasl shows that real logins work (test/interop/logins.test.ts). This is what it never sends.

import { expect, test } from "bun:test";
import { createHash } from "node:crypto";
import type { TLSSocket } from "node:tls";
import { PASSWORD, PASSWORD_HASH } from "../support/config.ts";
import { ImapClient } from "../support/imap.ts";
import { runPillarbox } from "../support/process.ts";
import { startTestServer } from "../support/server.ts";
import { SmtpClient } from "../support/smtp.ts";
import { Wire } from "../support/wire.ts";
import { scram } from "./support.ts";

const hashed = await runPillarbox(["hash-password", "--scram"], { input: PASSWORD });
const USERS = `users."alice@example.org".password = "${hashed.stdout.trim()}"
  users."bob@example.org".password = "{PLAIN}${PASSWORD}"`;

test("SCRAM is offered only while it would lock nobody out", async () => {
  const file = '[[directories]]\ntype = "passwd-file"\npath = "users"';
  await using server = await startTestServer(USERS, { users: `carol:${PASSWORD_HASH}` });
  const offered = async (listener = "imap") => {
    using client = await ImapClient.connect(server, listener, { tls: listener === "imaps" });
    return client.greeting.match(/(?<=AUTH=)[\w-]+/g)?.join(" ");
  };
  expect(await offered()).toBe("SCRAM-SHA-256 PLAIN LOGIN");
  expect(await offered("imaps")).toBe("SCRAM-SHA-256-PLUS SCRAM-SHA-256 PLAIN LOGIN");
  for (const toml of ["", `${USERS}\n${file}`, `${USERS}\nlogin.scram = "never"`]) {
    await server.reload(toml);
    expect(await offered()).toBe("PLAIN LOGIN");
  }
  await server.reload('login.scram = "always"');
  expect(await offered()).toBe("SCRAM-SHA-256 PLAIN LOGIN");
  using client = await SmtpClient.open(server.port("submission"));
  expect((await scram(client, "alice")).code).toBe("535");
});

test("an unknown name has a salt like any other, which outlasts a restart", async () => {
  await using server = await startTestServer(USERS);
  const attempt = async (user: string) => {
    using client = await SmtpClient.open(server.port("submission"));
    return await scram(client, user);
  };
  const [alice, unknown] = [await attempt("alice"), await attempt("nobody")];
  expect(alice.code).toBe("235");
  expect(unknown).toMatchObject({ code: "535", iterations: alice.iterations });
  expect(unknown.salt).toHaveLength(alice.salt?.length ?? 0);
  await server.restart();
  expect(await attempt("Nobody@example.org")).toEqual(unknown);
  expect((await attempt("another")).salt).not.toBe(unknown.salt);
});

test("a login is bound to its own TLS connection, and a downgrade is refused", async () => {
  await using server = await startTestServer(USERS);
  using client = await SmtpClient.open(server.port("submissions"), { tls: true });
  const certificate = (client.wire.socket as TLSSocket).getPeerCertificate().raw;
  const endPoint = createHash("sha256").update(certificate).digest();
  expect((await scram(client, "bob", "y")).code).toBe("501");
  expect((await scram(client, "bob", "p=tls-unique")).code).toBe("501");
  expect((await scram(client, "bob", "p=tls-exporter", Buffer.alloc(32))).code).toBe("501");
  expect((await scram(client, "b=ob")).code).toBe("501");
  expect((await scram(client, "bob", "p=tls-server-end-point", endPoint)).code).toBe("235");
});

test("POP3 offers the same mechanisms", async () => {
  await using server = await startTestServer(`${USERS}\nlisten.pop3 = "127.0.0.1:0"`);
  using wire = await Wire.connect(server.port("pop3"));
  wire.write("CAPA\r\nQUIT\r\n");
  expect(await wire.closed()).toContain("SASL SCRAM-SHA-256 PLAIN LOGIN\r\n");
});
