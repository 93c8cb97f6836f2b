import { z } from "zod";
import { duration } from "../values.ts";

export const queueSection = z
  .strictObject({
    first_retry: duration("10ms", "1d")
      .prefault("5m")
      .describe("The wait after the first failed attempt. It doubles with each further one."),
    longest_retry: duration("10ms", "1d")
      .prefault("1h")
      .describe("The longest wait between two attempts."),
    delay_warning: duration("0", "100d")
      .prefault("4h")
      .describe('When the sender is told that a message is late. "0" never tells.'),
    lifetime: duration("0", "100d")
      .prefault("5d")
      .describe("When a message that still fails goes back to its sender."),
  })
  .prefault({});
