import { z } from "zod";
import { parseStoredPassword } from "../stored-password.ts";
import { count, flag, listOf, mailAddress, parsed, size } from "../values.ts";

const passwordHash = parsed(
  "a hash made by `pillarbox hash-password`, or a {SCHEME}hash of bounded cost",
  (text) => parseStoredPassword(text) && text,
);

const user = z.strictObject({
  password: passwordHash.describe("The hash of the user's password, in any supported scheme."),
  disabled: flag.optional().describe("The user still gets mail, but cannot log in."),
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
