import { expect, test } from "bun:test";
import { startTestServer } from "../support/server.ts";
import { Wire } from "../support/wire.ts";

test.each([
  [true, "530"],
  [false, "250"],
])("with require_login = %p, a trusted network gets %s", async (isRequired, code) => {
  await using server = await startTestServer(`
    [listen]
    submission = { address = "127.0.0.1:0", require_login = ${isRequired} }
    [smtp]
    trusted_networks = ["127.0.0.1"]
  `);
  using wire = await Wire.connect(server.port("submission"));
  await wire.line();
  wire.write("HELO client.example.org\r\n");
  await wire.line();
  wire.write("MAIL FROM:<alice@example.org>\r\n");
  expect(await wire.line()).toStartWith(code);
});
