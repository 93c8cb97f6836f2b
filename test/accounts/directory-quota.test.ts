import { expect, test } from "bun:test";
import { toEntry, toFields } from "../../src/accounts/directories/fields.ts";
import { parseConfig } from "../../src/config/load.ts";
import { testConfig } from "../support/config.ts";

test.each([
  [{}, 2048],
  [{ quota: "1KB" }, 1024],
  [{ quota_rule: "*:storage=0" }, 0],
])("directory_quota yields to the directory's own word: %j", (fields, bytes) => {
  const config = parseConfig(testConfig('[mailboxes]\ndirectory_quota = "2KB"'), "config.toml");
  const entry = toEntry("carol@example.org", toFields(Object.entries(fields)), config);
  expect(entry.quota.bytes).toBe(bytes);
});
