import { z } from "zod";
import { parseStoreUrl } from "../store-url.ts";
import { size } from "../values.ts";

const storeUrl = z.string().superRefine((text, context) => {
  try {
    parseStoreUrl(text);
  } catch (error) {
    context.addIssue({ code: "custom", message: (error as Error).message });
  }
});

export const storeSection = z
  .strictObject({
    url: storeUrl
      .optional()
      .describe("A PostgreSQL database that several nodes share. Absent: SQLite in data_dir."),
    min_free_space: size("0", "1000TB")
      .prefault("100MB")
      .describe("With less than this free, new mail is deferred and /health fails."),
  })
  .prefault({});
