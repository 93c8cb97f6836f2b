import { z } from "zod";
import { count, flag } from "../values.ts";

export const junkSection = z
  .strictObject({
    enabled: flag
      .default(true)
      .describe("Whether strangers' mail is scored, and users' moves are learned from."),
    threshold: count(1, 100).default(50).describe("The score from which mail is filed in Junk."),
  })
  .prefault({});
