import { expect, spyOn, test } from "bun:test";
import { Connection } from "../../src/net/connection.ts";
import * as compiler from "../../src/sieve/language/compile.ts";
import { literal } from "../support/imap.ts";
import { readMailbox } from "../support/mailbox.ts";
import { startTestServer, type TestServer } from "../support/server.ts";
import { plainResponse, sendMail } from "../support/smtp.ts";
import { utf8, Wire } from "../support/wire.ts";

const LISTEN = '[listen]\nmanagesieve = "127.0.0.1:0"\n';
const logIn = (user = "alice@example.org") => `AUTHENTICATE "PLAIN" "${plainResponse(user)}"`;

async function connect(server: TestServer, user?: string) {
  const wire = await Wire.connect(server.port("managesieve"));
  const reply = async () => {
    const lines: string[] = [];
    for (;;) {
      const line = await wire.line();
      const size = /\{(\d+)\}$/.exec(line)?.[1];
      lines.push(size ? `${line}\n${await wire.bytes(Number(size))}${await wire.line()}` : line);
      if (/^(OK|NO|BYE)\b/.test(line)) return lines.join("\n");
    }
  };
  const send = (command: string) => {
    wire.write(`${command}\r\n`);
    return reply();
  };
  /** Each command, with the start of its reply. */
  const dialog = async (...turns: [string, string][]) => {
    for (const [command, start] of turns) expect(await send(command)).toStartWith(start);
  };
  const greeting = await reply();
  if (user) await dialog([logIn(user), "OK"]);
  return { wire, greeting, reply, send, dialog, [Symbol.dispose]: () => wire[Symbol.dispose]() };
}

test("STARTTLS, logging in and out", async () => {
  await using server = await startTestServer(LISTEN);
  using client = await connect(server);
  expect(client.greeting).toMatch(
    /"SIEVE" "body .*"SASL" "PLAIN.*"STARTTLS".*"VERSION" "1.0"\nOK/s,
  );
  await client.dialog(["LISTSCRIPTS", 'NO "Log in first"'], ['noop "a\\"b"', 'OK (TAG "a\\"b")']);
  // What follows STARTTLS in the clear is never run.
  await client.dialog([`STARTTLS\r\n${logIn()}`, "OK"]);
  await client.wire.startTls();
  expect(await client.reply()).not.toContain("STARTTLS");
  await client.dialog(
    ["LISTSCRIPTS", "NO"],
    ["STARTTLS", "NO"],
    ['AUTHENTICATE "NONE"', "NO"],
    [`AUTHENTICATE "PLAIN" "${plainResponse("alice@example.org", "wrong")}"`, 'NO "Wrong'],
    ['AUTHENTICATE "PLAIN"\r\n"*"', '""\nNO "Authentication cancelled"'],
    [`AUTHENTICATE "plain"\r\n${literal(plainResponse("alice@example.org"))}`, '""\nOK'],
    [logIn(), "NO"],
  );
  expect(await client.send("CAPABILITY")).toContain('"OWNER" "alice@example.org"');
  await client.dialog(["UNAUTHENTICATE", "OK"], ["LISTSCRIPTS", "NO"], ["LOGOUT", "OK"]);
  expect(await client.wire.closed()).toBe("");
});

test("scripts are stored byte for byte, each user's apart", async () => {
  await using server = await startTestServer(LISTEN);
  using client = await connect(server, "alice@example.org");
  const script = "# \xe4 {3}\nkeep;\r\n";
  const name = utf8('"Größe \\"1\\""');
  await client.dialog(
    [`PUTSCRIPT "a" ${literal(script)}`, "OK"],
    [`PUTSCRIPT ${literal("b")} "stop;"`, "OK"],
    ['GETSCRIPT "a"', `{${script.length}}\n${script}\nOK`],
    ['SETACTIVE "a"', "OK"],
    ['DELETESCRIPT "a"', "NO (ACTIVE)"],
    ['RENAMESCRIPT "a" "b"', "NO (ALREADYEXISTS)"],
    [`RENAMESCRIPT "a" ${name}`, "OK"],
    ["LISTSCRIPTS", `${name} ACTIVE\n"b"\nOK`],
    ['GETSCRIPT "a"', "NO (NONEXISTENT)"],
    ['DELETESCRIPT "a"', "NO (NONEXISTENT)"],
    ['PUTSCRIPT "../x" "keep;"', 'NO "Invalid name'],
    ['PUTSCRIPT "x"', 'NO "Expected PUTSCRIPT name script"'],
    ['GETSCRIPT "x', 'NO "A string is not closed"'],
    ['CHECKSCRIPT "require \\"include\\"; include \\"later\\";"', "OK"],
    [`CHECKSCRIPT ${literal('keep;\r\nfileinto "A";')}`, 'NO "line 2: fileinto needs an extension'],
    ['SETACTIVE ""', "OK"],
    [`DELETESCRIPT ${name}`, "OK"],
  );
  using other = await connect(server, "bob@example.org");
  await other.dialog(["LISTSCRIPTS", "OK"], ['GETSCRIPT "b"', "NO"], ['SETACTIVE "b"', "NO"]);
});

test("quotas, and a literal that is too large is not taken for commands", async () => {
  await using server = await startTestServer(
    `${LISTEN}[sieve]\nmax_scripts = 1\nmax_script_size = "1KB"`,
  );
  using client = await connect(server, "alice@example.org");
  await client.dialog(
    ['HAVESPACE "a" 1024', "OK"],
    ['HAVESPACE "a" 1025', "NO (QUOTA/MAXSIZE)"],
    [`PUTSCRIPT "a" ${literal("keep;".repeat(300))}`, "NO (QUOTA/MAXSIZE)"],
    [`PUTSCRIPT "a" ${literal("LOGOUT\r\n".repeat(9000))}`, "NO (QUOTA/MAXSIZE)"],
    ['PUTSCRIPT "a" "keep;"', "OK"],
    ['PUTSCRIPT "a" "stop;"', "OK"],
    ['HAVESPACE "b" 1', "NO (QUOTA/MAXSCRIPTS)"],
    ['PUTSCRIPT "b" "keep;"', "NO (QUOTA/MAXSCRIPTS)"],
    ['PUTSCRIPT "a" {99999999999+}', "BYE (QUOTA/MAXSIZE)"],
  );
  using stranger = await connect(server);
  await stranger.dialog(["NOOP {100000+}", "BYE"]);
});

test("after a failed upload and a failed activation, the current text runs", async () => {
  await using server = await startTestServer(LISTEN);
  using client = await connect(server, "alice@example.org");
  await client.dialog(
    ['PUTSCRIPT "a" "if broken"', "NO"],
    ['SETACTIVE "a"', "NO (NONEXISTENT)"],
    ['PUTSCRIPT "a" "discard;"', "OK"],
    ['SETACTIVE "a"', "OK"],
  );
  await sendMail(server.port("smtp"));
  expect(await readMailbox(server)).toEqual([]);
  await client.dialog(
    ['PUTSCRIPT "a" "if size :over 1M { discard; } else { keep; }"', "OK"],
    ['PUTSCRIPT "a" "discard"', "NO"],
    ['SETACTIVE "b"', "NO"],
    ["LISTSCRIPTS", '"a" ACTIVE'],
  );
  await sendMail(server.port("smtp"));
  expect(await readMailbox(server)).toHaveLength(1);
});

test("scripts that come at once are compiled one at a time, also after one that fails", async () => {
  await using server = await startTestServer(LISTEN);
  using first = await connect(server, "alice@example.org");
  using second = await connect(server, "alice@example.org");
  using third = await connect(server, "bob@example.org");
  const { compile } = compiler;
  const atOnce = [];
  let running = 0;
  using _spy = spyOn(compiler, "compile").mockImplementation(async (name, source) => {
    atOnce.push(++running);
    await Bun.sleep(30);
    return compile(name, source).finally(() => running--);
  });
  await Promise.all([
    first.dialog(['CHECKSCRIPT "nonsense;"', "NO"]),
    second.dialog(['PUTSCRIPT "a" "keep;"', "OK"]),
    third.dialog(['CHECKSCRIPT "keep;"', "OK"]),
  ]);
  expect(atOnce).toEqual([1, 1, 1]);
});

test.each([
  ["Too many commands without a login", undefined, "NOOP", 30],
  ["Too many errors", "alice@example.org", "FROB", 50],
  ["This is a mail server", undefined, "POST / HTTP/1.1", 0],
])("the server hangs up: %s", async (reason, user, command, allowed) => {
  await using server = await startTestServer(LISTEN);
  using client = await connect(server, user);
  client.wire.write(`${command}\r\n`.repeat(allowed + 1));
  for (let count = 0; count < allowed; count++) expect(await client.reply()).not.toContain("BYE");
  expect(await client.reply()).toBe(`BYE "${reason}"`);
});

test("a client from elsewhere must use TLS before it sends a password", async () => {
  await using server = await startTestServer(LISTEN);
  using write = spyOn(Connection.prototype, "write");
  using client = await connect(server);
  // Loopback is all that a test has, so the connection is given another address.
  Object.assign(write.mock.contexts[0], { remoteIp: "192.0.2.1" });
  await client.dialog([logIn(), "NO (ENCRYPT-NEEDED)"], ["STARTTLS", "OK"]);
  await client.wire.startTls();
  await client.reply();
  await client.dialog([logIn(), "OK"]);
});

test("a client may be idle for a minute, and for 30 after a login", async () => {
  await using server = await startTestServer(LISTEN);
  using write = spyOn(Connection.prototype, "write");
  using client = await connect(server);
  const [connection] = write.mock.contexts;
  await client.dialog(["NOOP", "OK"]);
  expect(connection.timeoutMs).toBe(60_000);
  await client.dialog([logIn(), "OK"], ["NOOP", "OK"]);
  expect(connection.timeoutMs).toBe(30 * 60_000);
});
