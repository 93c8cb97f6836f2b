import { expect, test } from "bun:test";
import { createLogger, formatForTerminal } from "../../src/log/logger.ts";

test("a line is readable, and a stranger's text cannot drive the terminal", () => {
  let shown = "";
  const log = createLogger("info", (line) => {
    shown = formatForTerminal(line, false);
  });
  log.info({ queue_id: "AB1", helo: "\x1b[2J\u009b", reply: "550 No\nsuch" }, "refused");
  expect(shown.slice(9)).toBe('info  refused queue_id=AB1 helo=?[2J? reply="550 No\\nsuch"\n');
});
