import { z } from "zod";
import { count, duration, listOf, network } from "../values.ts";

export const bansSection = z
  .strictObject({
    maxretry: count(0, 100)
      .default(10)
      .describe(
        "How many failed logins ban a stranger, or lock one account for a known client. 0: never.",
      ),
    findtime: duration("1s", "30d").prefault("10m").describe("How long a failed login counts."),
    bantime: duration("1s", "3650d").prefault("1h").describe("How long a ban or a lock lasts."),
    ignoreip: listOf(network).prefault([]).describe("Clients that no ban applies to."),
  })
  .prefault({});
