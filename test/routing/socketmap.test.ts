import { expect, test } from "bun:test";
import { connectAs, proxied } from "../support/proxy.ts";
import { startTestServer } from "../support/server.ts";

test("the socketmap listener answers trusted networks only", async () => {
  await using server = await startTestServer(
    `${proxied("socketmap")}smtp.trusted_networks = ["192.0.2.2"]`,
  );
  async function ask(ip: string) {
    using wire = await connectAs(server.port("socketmap"), ip);
    // What is no netstring ends the conversation.
    wire.write("23:users alice@example.org,end");
    return await wire.closed();
  }
  expect(await ask("192.0.2.1")).toBe("29:PERM this address may not ask,");
  expect(await ask("192.0.2.2")).toStartWith("20:OK alice@example.org,");
});
