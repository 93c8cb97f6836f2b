import { expect, test } from "bun:test";
import { startDns } from "../support/dns.ts";
import { startMx } from "../support/mx.ts";
import { startTestServer } from "../support/server.ts";
import { sendMail } from "../support/smtp.ts";
import { deskConfig, openFolder, shellPipe } from "./targets.ts";

test("a command can be told of the client and its login", async () => {
  using folder = openFolder();
  using dns = await startDns({
    "1.0.0.127.in-addr.arpa": { PTR: ["desk.example.net"] },
    "desk.example.net": { A: ["127.0.0.1"] },
  });
  const macros = ["$client_hostname", "$client_port", "$sasl_method", "$sasl_sender"];
  const pipe = shellPipe(`echo "$@" > ${folder.path}/words`, ...macros);
  await using server = await startTestServer(deskConfig(pipe) + dns.toml);
  await sendMail(server.port("submission"), {
    user: "bob@example.org",
    to: "a@desk.example",
    mailParameters: "AUTH=boss@example.org",
  });
  await server.logged("delivered");
  expect(folder.read("words")).toMatch(/^desk\.example\.net \d+ PLAIN boss@example\.org\n$/);
});

test.each([
  ["", "a b@example.net Desk", "relayed"],
  ["qhX", '"a b"@example.net desk', "delivered"],
])("the flags %j and eol shape what a command gets", async (flags, words, action) => {
  using folder = openFolder();
  const script = `echo "$@" > ${folder.path}/words; cat > ${folder.path}/input`;
  const settings = `${shellPipe(script, "$sender", "$nexthop")}flags = "${flags}"\neol = "\\r\\n"`;
  using outside = await startMx();
  const config = deskConfig(settings).replace("desk:}", "desk:Desk}");
  await using server = await startTestServer(`${config}\n${outside.toml}`);
  await sendMail(server.port("smtp"), {
    from: '"a b"@example.net',
    to: "a@desk.example",
    rcptParameters: "NOTIFY=SUCCESS",
    content: "Subject: Hi\r\n\r\nOne.\r\n",
  });
  expect((await outside.received())[0].content).toContain(`Action: ${action}`);
  expect(folder.read("words")).toBe(`${words}\n`);
  expect(folder.read("input")).toEndWith("\r\nSubject: Hi\r\n\r\nOne.\r\n");
});
