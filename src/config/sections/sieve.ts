import { z } from "zod";
import { count, flag, listOf, parsed, path, size } from "../values.ts";

const fieldName = parsed('a header field name such as "X-Spam-Score"', (text) =>
  /^[!-9;-~]+$/.test(text) ? text.toLowerCase() : undefined,
);

const scanner = z.strictObject({
  header: fieldName.describe("The header field that holds the scanner's result."),
  pattern: z
    .string({ error: "expected a regular expression" })
    .optional()
    .describe("Its first group picks the result out of the field; a second one picks `max`."),
  max: z
    .number({ error: "expected a number" })
    .positive({ error: "expected a number above 0" })
    .default(10)
    .describe("The score that means certainty. A row such as `****` counts by its length."),
  values: z
    .record(z.string(), count(0, 10))
    .optional()
    .describe("For results that are words: the value that a script sees for each."),
});

export const sieveSection = z
  .strictObject({
    before: listOf(path).default([]).describe("Scripts that run before each user's own."),
    after: listOf(path)
      .default([])
      .describe("Scripts that run after each user's own, if the message is still to be kept."),
    default: path.optional().describe("The script for users who have no active one."),
    global_dir: path.optional().describe("The folder of NAME.sieve files for `include :global`."),
    detail_folders: flag
      .default(false)
      .describe(
        "Whether mail for user+detail is kept in the folder of that name, if there is one.",
      ),
    max_script_size: size("1KB", "4MB").prefault("1MB").describe("The size of one script."),
    max_scripts: count(1, 10_000).default(50).describe("The scripts that one user may store."),
    max_redirects: count(0, 32).default(4).describe("The redirects for one message and user."),
    spamtest: scanner.optional().describe("Feeds `spamtest` in place of the junk score."),
    virustest: scanner.optional().describe("Feeds `virustest`."),
  })
  .prefault({});

export type SieveSettings = z.output<typeof sieveSection>;
export type ScannerSettings = z.output<typeof scanner>;
