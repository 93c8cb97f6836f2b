// test/interop/logins.test.ts has every scheme, fresh from doveadm and mkpasswd.
import { expect, test } from "bun:test";
import { pbkdf2Sync } from "node:crypto";
import { PasswordChecker } from "../../src/accounts/passwords.ts";
import { parseStoredPassword } from "../../src/config/stored-password.ts";
import { seededRandom } from "../support/random.ts";

const PASSWORD = "pässword";
const YESCRYPT = "$y$j9T$ilGuOYTBS/TN48xvH9DbC.$z9APgS7YfKvHQSPp7YhKwiaQX1Hm6/ojr4eZPepr963";
const SHA_CRYPT = "$5$l350j5p8.D7Zom9N$R3RaIwvoMkE6QcOlGPm9LeD8nyojtue9y6gO7f9SIc4";
const PBKDF2 = "{PBKDF2}$1$cCKrITG435iSJEXj$5000$e477bd96b5ed8f6025445dcfc64cb48db462285b";
const SCRAM =
  "{SCRAM-SHA-1}4096,3GmapGxUR/wpF1JNBbl0Fw==,MEGLE55FNrrT/RQJJgETJXpm0Bs=,bTnk3hTtyRCgQA+aApE6EsdsXg0=";
const openLdapKey = pbkdf2Sync(PASSWORD, "salt", 10, 32, "sha256").toString("base64");

const HASHES = [
  "{plain}pässword",
  "{SSHA}HCXBZ1kPHhKIAHUH1p7gfVSL+xVy3tG0",
  "{MD5}jhhDAzoPbuUuL2GKqOu+9A==",
  "{MD5}$1$PGJ8eI9y$xq/d7DHj4a7FO1roUjj4I/",
  "{CRYPT}$2y$05$jVxgcxvDUCXXjy8/649Uoe//OCCRcXJISTWrIUJz19sOME6MmJIti",
  `{PBKDF2-SHA256}10$c2FsdA$${openLdapKey.replaceAll("+", ".").replaceAll("=", "")}`,
  YESCRYPT,
  SHA_CRYPT,
  PBKDF2,
  SCRAM,
];

const checker = new PasswordChecker(Date.now);

test.each(HASHES)("%s matches its password and no other", async (hash) => {
  expect(await checker.check(PASSWORD, hash)).toBe("match");
  for (const other of ["", "password", `${PASSWORD}\0more`, "x".repeat(1024), hash]) {
    expect(await checker.check(other, hash)).toBe("mismatch");
  }
});

test("the event loop turns while crypt(3) works", async () => {
  await checker.check("to start the thread", SHA_CRYPT);
  const order: string[] = [];
  const check = checker.check("wrong", SHA_CRYPT.replace("$5$", "$5$rounds=200000$"));
  setImmediate(() => order.push("loop"));
  order.push(await check);
  expect(order).toEqual(["loop", "mismatch"]);
});

test("a hash that costs too much, is cut short or names no scheme is not read", () => {
  const argon2 = (cost: string) => `$argon2id$v=19$${cost},p=1$${"A".repeat(22)}$${"A".repeat(43)}`;
  expect(parseStoredPassword(argon2("m=65536,t=3"))).toBeDefined();
  for (const hash of [
    argon2("m=4194304,t=1"),
    argon2("m=262144,t=99"),
    `$2y$31$${"a".repeat(53)}`,
    YESCRYPT.replace("j9T", "jFT"),
    YESCRYPT.replace("j9T", "j9T.z"),
    SHA_CRYPT.replace("$5$", "$5$rounds=999999999$"),
    PBKDF2.replace("5000", "999999999"),
    PBKDF2.slice(0, -2),
    SCRAM.replace("4096", "999999999"),
    "{SSHA}AAAA",
    "{PLAIN}",
    "{CRAM-MD5}abcd",
    "thirteenchars",
  ]) {
    expect(parseStoredPassword(hash), hash).toBeUndefined();
  }
});

test("a damaged hash lets no wrong password in, and never throws", async () => {
  const random = seededRandom();
  for (let round = 0; round < 150; round++) {
    const hash = random.pick(HASHES);
    const at = random.below(hash.length);
    const rest = random.pick(["", hash.slice(at + 1)]);
    const damaged = hash.slice(0, at) + random.pick(["", "$", ",", "=", "}", "é"]) + rest;
    expect(await checker.check("wrong", damaged), damaged).toBe("mismatch");
  }
});
