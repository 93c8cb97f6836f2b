import { expect, test } from "bun:test";
import { connectAs, proxied } from "../support/proxy.ts";
import { startTestServer } from "../support/server.ts";

const STRICT = 'login.failure_delay = "0"\nbans.maxretry = 2\n';
const plain = (password: string) => btoa(`\0alice@example.org\0${password}`);

test.each([
  ["pop3", (password: string) => `AUTH PLAIN ${plain(password)}`, /^\+OK/, /^-ERR/],
  [
    "managesieve",
    (password: string) => `AUTHENTICATE "PLAIN" "${plain(password)}"`,
    /^OK/,
    /^(NO|BYE)/,
  ],
])("guesses by %s ban the proxy's client, and no other", async (name, logIn, greeting, refusal) => {
  await using server = await startTestServer(STRICT + proxied(name));
  async function open(ip: string) {
    const wire = await connectAs(server.port(name), ip);
    async function readToOk() {
      for (let lines = 0; lines < 20; lines++) if (greeting.test(await wire.line())) return;
    }
    await readToOk();
    wire.write(name === "pop3" ? "STLS\r\n" : "STARTTLS\r\n");
    await readToOk();
    await wire.startTls();
    if (name === "managesieve") await readToOk();
    return wire;
  }
  for (const password of ["first", "second"]) {
    using wire = await open("192.0.2.1");
    wire.write(`${logIn(password)}\r\n`);
    expect(await wire.line()).toMatch(refusal);
  }
  await server.logged("banned");
  using banned = await connectAs(server.port(name), "192.0.2.1");
  expect(await banned.closed()).toBe("");
  using other = await connectAs(server.port(name), "192.0.2.2");
  expect(await other.line()).toMatch(/^(\+OK|"IMPLEMENTATION")/);
});
