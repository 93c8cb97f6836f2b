import { expect, spyOn, test } from "bun:test";
import { hashPassword, PasswordChecker } from "../../src/accounts/passwords.ts";
import { PASSWORD, PASSWORD_HASH } from "../support/config.ts";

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
