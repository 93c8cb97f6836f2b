// What a guesser could learn from the work that a login causes.
import { expect, spyOn, test } from "bun:test";
import { PasswordProofs } from "../../src/accounts/credentials.ts";
import type { Store } from "../../src/store/store.ts";
import { PASSWORD, PASSWORD_HASH } from "../support/config.ts";

const account = { name: "carol@example.org", quota: { bytes: 0, messages: 0 }, disabled: false };
const hashed = { ...account, secret: PASSWORD_HASH };
const elsewhere = { ...account, verify: async (password: string) => password === PASSWORD };

function startProofs(decoy?: string) {
  const proofs = new PasswordProofs({ read: async () => [] } as unknown as Store, Date.now);
  return (password: string, identity?) => proofs.proofOf(password, "192.0.2.1", decoy)(identity);
}

test("a full line of hashes does not tell a remembered password from a wrong one", async () => {
  const prove = startProofs(PASSWORD_HASH);
  expect(await prove(PASSWORD, hashed)).toEqual({});
  const { promise, resolve } = Promise.withResolvers<boolean>();
  using _ = spyOn(Bun.password, "verify").mockReturnValue(promise);
  const crowd = Array.from({ length: 500 }, () => prove("wrong"));
  await Bun.sleep(0);
  const answers = [await prove("wrong", hashed), await prove(PASSWORD, hashed)];
  const refusal = await prove("wrong", elsewhere);
  resolve(false);
  await Promise.all(crowd);
  expect(answers).toEqual(["busy", "busy"]);
  // The directory has judged this guess, so it must count.
  expect(refusal).toBe("wrong-password");
});

test("an unknown name costs a hash as soon as a known one has", async () => {
  const prove = startProofs();
  using verify = spyOn(Bun.password, "verify");
  await prove("wrong", hashed);
  await prove("wrong");
  expect(verify).toHaveBeenCalledTimes(2);
});

test("a directory's refusal costs a hash if an unknown name does", async () => {
  const prove = startProofs(PASSWORD_HASH);
  using verify = spyOn(Bun.password, "verify");
  await prove("wrong");
  await prove("wrong", elsewhere);
  await prove(PASSWORD, elsewhere);
  expect(verify).toHaveBeenCalledTimes(2);
});
