import { expect, test } from "bun:test";
import { PASSWORD_HASH } from "../support/config.ts";
import { LOGIN_LISTENERS, PROTOCOLS, tryLogin } from "../support/logins.ts";
import { runPillarbox } from "../support/process.ts";
import { startTestServer } from "../support/server.ts";
import { SmtpClient } from "../support/smtp.ts";
import { Wire } from "../support/wire.ts";

const CAROL = "carol@example.org";
const USER = `${LOGIN_LISTENERS}users."${CAROL}".password = "${PASSWORD_HASH}"\n`;
const CHANGES = {
  "a new password": `${LOGIN_LISTENERS}users."${CAROL}".password = "{PLAIN}other"`,
  disabling: `${USER}users."${CAROL}".disabled = true`,
  removal: LOGIN_LISTENERS,
};

async function expectAllEnd(server, change: () => Promise<unknown>, password?: string) {
  using held = new DisposableStack();
  const clients = [];
  for (const protocol of PROTOCOLS) {
    clients.push(held.use(await tryLogin(server, protocol, CAROL, { password })));
  }
  expect(clients.map(({ isIn }) => isIn)).not.toContain(false);
  await change();
  for (const { wire } of clients) expect(await wire.closed()).toContain("The account has changed");
}

test.each(Object.keys(CHANGES))("%s ends a connection of each protocol", async (change) => {
  await using server = await startTestServer(USER);
  await expectAllEnd(server, () => server.reload(CHANGES[change]));
});

test("removing an app password ends a connection of each protocol", async () => {
  await using server = await startTestServer(USER);
  const run = (verb: string) =>
    runPillarbox(["app-password", verb, CAROL, "phone"], { cwd: server.folder.path });
  const password = /[a-z]{5}(?:-[a-z]{5}){3}/.exec((await run("add")).stdout)?.[0];
  await expectAllEnd(server, () => run("remove"), password);
});

test("a message that is under way when the password changes is not taken", async () => {
  await using server = await startTestServer(USER);
  using client = await SmtpClient.open(server.port("submission"), { user: CAROL });
  await client.dialog(`C: MAIL FROM:<${CAROL}>
    S: 250
    C: RCPT TO:<bob@example.org>
    S: 250
    C: DATA
    S: 354`);
  await server.reload(CHANGES["a new password"]);
  await server.logged("logged out: the account has changed");
  expect(await client.command(`From: ${CAROL}\r\n\r\nHello\r\n.`)).toStartWith("421 4.7.0");
});

test("nor is one that is posted slowly with a token that is revoked meanwhile", async () => {
  await using server = await startTestServer(USER);
  const run = (line: string) => runPillarbox(line.split(" "), { cwd: server.folder.path });
  const { stdout } = await run(`token add shop --scope send --user ${CAROL}`);
  const body = JSON.stringify({ to: ["bob@example.org"], subject: "Hello", text: "Hello" });
  const head = [
    "POST /api/v1/messages HTTP/1.1",
    "Host: 127.0.0.1",
    `Authorization: Bearer ${/pillarbox_\S+/.exec(stdout)?.[0]}`,
    "Content-Type: application/json",
    `Content-Length: ${body.length}`,
  ];
  using wire = await Wire.connect(server.port("http"));
  wire.write(`${head.join("\r\n")}\r\n\r\n${body.slice(0, 5)}`);
  expect((await run(`user access ${CAROL} --revoke`)).stdout).toMatch(/Revoked:\s+token/);
  wire.write(body.slice(5));
  expect(await wire.line()).toContain(" 401 ");
});
