import { expect, spyOn, test } from "bun:test";
import { Accounts } from "../../src/accounts/accounts.ts";
import { hashPassword, PasswordChecker } from "../../src/accounts/passwords.ts";
import { parseConfig } from "../../src/config/load.ts";
import { createLogger } from "../../src/log/logger.ts";
import { PASSWORD, PASSWORD_HASH, testConfig } from "../support/config.ts";
import { eventually } from "../support/wait.ts";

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

test("a failure holds up that client's next guess at that name, and nobody else", async () => {
  const config = parseConfig(testConfig('login.failure_delay = "20s"'), "config.toml");
  const log = createLogger("error", () => {});
  const accounts = new Accounts({ config: () => config, log, now: Date.now });
  const delay = Promise.withResolvers<void>();
  using sleep = spyOn(Bun, "sleep").mockReturnValue(delay.promise);
  const answers: string[] = [];
  const logIn = async (ip: string, user: string, password: string) => {
    const { outcome } = await accounts.logIn(
      { user, password },
      { connection: { remoteIp: ip }, log, ended: new Promise(() => {}), noteLogin() {} },
    );
    answers.push(`${ip} ${user} ${outcome}`);
  };

  const held = [
    logIn("2001:db8::1", "alice@example.org", "wrong"),
    logIn("2001:db8::2", "ALICE@example.org", PASSWORD),
  ];
  await logIn("2001:db8::1", "bob@example.org", PASSWORD);
  await logIn("192.0.2.1", "alice@example.org", PASSWORD);
  await eventually(() => sleep.mock.calls.length === 1);
  delay.resolve();
  await Promise.all(held);
  expect(answers).toEqual([
    "2001:db8::1 bob@example.org accepted",
    "192.0.2.1 alice@example.org accepted",
    "2001:db8::1 alice@example.org refused",
    "2001:db8::2 ALICE@example.org accepted",
  ]);
});
