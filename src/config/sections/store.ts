import { z } from "zod";
import { size } from "../values.ts";

export const storeSection = z
  .strictObject({
    min_free_space: size("0", "1000TB")
      .prefault("100MB")
      .describe("With less than this free, new mail is deferred and /health fails."),
  })
  .prefault({});
