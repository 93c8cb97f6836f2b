import { z } from "zod";
import { choice, duration, size } from "../values.ts";

export const logSection = z
  .strictObject({
    level: choice("debug", "info", "warn", "error")
      .prefault("info")
      .describe("The least important lines that are logged."),
    format: choice("auto", "json", "text")
      .prefault("auto")
      .describe('"auto" is text on a terminal and JSON elsewhere.'),
    history_age: duration("1h", "3650d")
      .prefault("30d")
      .describe("How long `pillarbox trace` knows what happened to a message."),
    history_size: size("0", "10GB")
      .prefault("32MB")
      .describe('The most that this history takes on disk. "0" records none.'),
  })
  .prefault({});
