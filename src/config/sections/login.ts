import { z } from "zod";
import { choice, domainName, duration, listOf, mailAddress } from "../values.ts";

export const loginSection = z
  .strictObject({
    failure_delay: duration("0", "30s")
      .prefault("2s")
      .describe("How long a wrong password waits for its answer."),
    default_realm: domainName
      .optional()
      .describe("The domain of a user name that has none. Absent: the first of domains."),
    scram: choice("auto", "always", "never")
      .prefault("auto")
      .describe('When SCRAM is offered. "auto": if every user is known to have a secret for it.'),
    master_users: listOf(mailAddress)
      .default([])
      .describe("Users who may act as any other in IMAP and ManageSieve, as `sync` needs."),
    cache_time: duration("0", "1h")
      .prefault("30s")
      .describe("How long a directory's word that a user exists is kept. Logins always ask anew."),
  })
  .prefault({});
