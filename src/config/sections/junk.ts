import { z } from "zod";
import { count, duration, flag } from "../values.ts";

export const junkSection = z
  .strictObject({
    enabled: flag
      .default(true)
      .describe("Whether strangers' mail is scored, and users' moves are learned from."),
    threshold: count(1, 100).default(50).describe("The score from which mail is filed in Junk."),
    forward: flag
      .default(false)
      .describe("Whether aliases, rules and Sieve's redirect send junk on to other servers."),
    hold_time: duration("0", "3650d")
      .prefault("30d")
      .describe("How long a stranger's mail that was not sent on stays held. 0 is for ever."),
  })
  .prefault({});
