import { expect, test } from "bun:test";
import { SETTINGS } from "../../src/cli/config.ts";
import { referencePage } from "../../src/config/reference.ts";

/** Without the padding that the formatter gives to tables. */
function linesOf(page: string) {
  return page.trim().replace(/ +/g, " ").replace(/-{3,}/g, "---").split("\n");
}

test("docs/reference/settings.md is current; if not, `npm run docs` writes it anew", async () => {
  const committed = await Bun.file(`${import.meta.dir}/../../docs/reference/settings.md`).text();
  expect(linesOf(committed)).toEqual(linesOf(referencePage(SETTINGS)));
});
