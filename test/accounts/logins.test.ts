import { expect, spyOn, test } from "bun:test";
import { hashPassword, PasswordChecker } from "../../src/accounts/passwords.ts";
import { PASSWORD, PASSWORD_HASH } from "../support/config.ts";
import { ImapClient } from "../support/imap.ts";
import { startTestServer } from "../support/server.ts";
import { SmtpClient } from "../support/smtp.ts";
import { outcomeOf } from "./support.ts";

test("a match is remembered for a while, and only for that hash and password", async () => {
  let now = 0;
  const checker = new PasswordChecker(() => now);
  const otherHash = await hashPassword("other");
  using verify = spyOn(Bun.password, "verify");
  expect(await checker.check(PASSWORD, PASSWORD_HASH)).toBe("match");
  expect(await checker.check(PASSWORD, PASSWORD_HASH)).toBe("match");
  expect(verify).toHaveBeenCalledTimes(1);
  expect(await checker.check("other", PASSWORD_HASH)).toBe("mismatch");
  expect(await checker.check(PASSWORD, otherHash)).toBe("mismatch");
  now += 3_600_000;
  await checker.check(PASSWORD, PASSWORD_HASH);
  expect(verify).toHaveBeenCalledTimes(4);
});

test("a flood is checked one at a time, and what cannot wait is put off", async () => {
  let running = 0;
  let most = 0;
  using _ = spyOn(Bun.password, "verify").mockImplementation(async () => {
    most = Math.max(most, ++running);
    await new Promise(setImmediate);
    running--;
    return false;
  });
  const checker = new PasswordChecker(Date.now);
  const guesses = Array.from({ length: 600 }, (_, n) => checker.check(`${n}`, PASSWORD_HASH));
  expect((await Promise.all(guesses)).filter((result) => result === "busy")).toHaveLength(100);
  expect(most).toBe(1);
});

test("a password of over 1,024 bytes never matches", async () => {
  const checker = new PasswordChecker(Date.now);
  for (const [length, verdict] of [
    [1024, "match"],
    [1025, "mismatch"],
  ] as const) {
    const password = "x".repeat(length);
    expect(await checker.check(password, `{PLAIN}${password}`)).toBe(verdict);
  }
});

test("an unknown name is not logged, as it may be a password", async () => {
  await using server = await startTestServer();
  await outcomeOf(server, "hunter2", "alice");
  expect(await server.logged("login failed")).toMatchObject([{ user: "unknown" }]);
  expect(JSON.stringify(server.logs)).not.toContain("hunter2");
});

test("a master acts as another by IMAP but not by SMTP, and only while a master", async () => {
  await using server = await startTestServer('login.master_users = "alice@example.org"');
  const asBob = btoa(`bob@example.org\0alice@example.org\0${PASSWORD}`);
  using smtp = await SmtpClient.open(server.port("submission"));
  expect(await smtp.command(`AUTH PLAIN ${asBob}`)).toStartWith("535");
  using imap = await ImapClient.connect(server);
  await imap.ok(`AUTHENTICATE PLAIN ${asBob}`);
  await server.reload("");
  await server.logged("logged out: the account has changed");
  await imap.dialog("S: * BYE The account has changed…");
});
