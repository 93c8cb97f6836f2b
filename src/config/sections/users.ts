import { z } from "zod";
import { count, listOf, mailAddress, parsed, size } from "../values.ts";

/** Each check takes this much memory, so a typing slip must not ask for gigabytes. */
const MAX_ARGON2_KIB = 256 * 1024;

const ARGON2 = /^\$argon2(?:id|i)\$v=19\$m=(\d+),t=\d{1,2},p=\d{1,2}\$[\w+/]{11,}\$[\w+/]{22,}$/;
const BCRYPT = /^\$2[aby]\$(?:0[4-9]|1[0-6])\$[\w./]{53}$/;

const passwordHash = parsed("a hash made by `pillarbox hash-password`", (text) => {
  const memory = Number(ARGON2.exec(text)?.[1]);
  return memory <= MAX_ARGON2_KIB || BCRYPT.test(text) ? text : undefined;
});

const user = z.strictObject({
  password: passwordHash.describe("The hash of the user's password: Argon2 or bcrypt."),
  quota: size("0", "1000TB")
    .default(0)
    .describe("The most that the user's messages may add up to. 0 is no limit."),
  quota_messages: count(0, 1_000_000_000)
    .default(0)
    .describe("The most messages that the user may keep. 0 is no limit."),
});

export type UserSettings = z.output<typeof user>;

export const usersSection = z
  .record(z.string(), user)
  .prefault({})
  .describe("A table for each mailbox, named by its address.");

export const aliasesSection = z
  .record(
    z.string(),
    listOf(mailAddress).refine((targets) => targets.length > 0, {
      error: "expected at least one address",
    }),
  )
  .prefault({})
  .describe('Addresses that stand for others. "@example.org" takes all that the domain lacks.');
