import { describe, expect, test } from "bun:test";
import { PASSWORD } from "../support/config.ts";
import { startDns } from "../support/dns.ts";
import { waitForMail } from "../support/mailbox.ts";
import { sendMail } from "../support/smtp.ts";
import { eventually } from "../support/wait.ts";
import { utf8 } from "../support/wire.ts";
import { startDovecot } from "./support/dovecot.ts";
import { startPillarbox } from "./support/pillarbox.ts";
import { startPostfix } from "./support/postfix.ts";

const BODY = utf8(`.\r\n..dots\r\nGrüße \r\n${`${"x".repeat(76)}\r\n`.repeat(3000)}`);
const BODY_IN_MAILDIR = BODY.replaceAll("\r\n", "\n");

const letter = (from: string) => `From: <${from}>\r\nSubject: Hello\r\n\r\n${BODY}`;

function submit(server, to: string | string[]) {
  const user = "alice@example.org";
  const mail = { user, to, content: letter(user), mailParameters: "BODY=8BITMIME" };
  return sendMail(server.port("submissions"), { ...mail, tls: true });
}

test("Postfix as sender: delivers over verified TLS, and learns of an unknown recipient", async () => {
  using dns = await startDns({
    "example.net": { TXT: ["v=spf1 ip4:127.0.0.0/8 -all"] },
    "_dmarc.example.net": { TXT: ["v=DMARC1; p=reject"] },
  });
  await using server = await startPillarbox(dns.toml);
  await using postfix = await startPostfix({
    settings: {
      relayhost: `[127.0.0.1]:${server.port("smtp")}`,
      smtp_tls_security_level: "secure",
      smtp_tls_secure_cert_match: "mail.example.org",
      smtp_tls_CAfile: server.ca,
    },
  });
  const from = "carol@example.net";
  const to = ["alice@example.org", "nobody@example.org", "bob@example.org"];
  expect(await sendMail(postfix.port("smtp"), { from, to, content: letter(from) })).toStartWith(
    "250",
  );

  for (const user of ["alice@example.org", "bob@example.org"]) {
    const [message] = await waitForMail(server, 1, { user });
    expect(message).toContain("(Pillarbox) with ESMTPS id");
    expect(message).toContain("dmarc=pass header.from=example.net");
    expect(message).toEndWith(`\r\n\r\n${BODY}`);
  }
  const [bounce] = await postfix.waitForMail();
  expect(bounce).toMatch(/Final-Recipient: rfc822; nobody@example.org\n[\s\S]*Status: 5.1.1/);
});

test("Postfix as MX: is found through the DNS, and its refusal comes back as a bounce", async () => {
  await using postfix = await startPostfix({
    settings: { mynetworks: "", virtual_mailbox_maps: "inline:{carol@example.net=all/}" },
  });
  using dns = await startDns({
    "example.net": {
      MX: [
        [10, "down.example.net"],
        [20, "mx.example.net"],
      ],
    },
    "down.example.net": { A: ["127.0.0.2"] },
    "mx.example.net": { A: ["127.0.0.1"] },
  });
  await using server = await startPillarbox(
    `${dns.toml}[delivery]\nmx_port = ${postfix.port("smtp")}`,
  );
  expect(await submit(server, ["carol@example.net", "nobody@example.net"])).toStartWith("250");

  const [message] = await postfix.waitForMail();
  expect(message).toContain("(Postfix) with ESMTPS id");
  expect(message).toEndWith(`\n\n${BODY_IN_MAILDIR}`);
  const [bounce] = await waitForMail(server);
  expect(bounce).toMatch(/Final-Recipient: rfc822; ?nobody@example.net\r\n[\s\S]*Status: 5.1.1/);
});

describe("Postfix as relay host", () => {
  async function startRelay(stack: AsyncDisposableStack) {
    const dovecot = stack.use(await startDovecot({ users: ["customer"] }));
    const settings = {
      smtpd_tls_security_level: "encrypt",
      smtpd_sasl_auth_enable: "yes",
      smtpd_sasl_type: "dovecot",
      smtpd_sasl_path: dovecot.authSocket,
      smtpd_sasl_authenticated_header: "yes",
      smtpd_relay_restrictions: "permit_sasl_authenticated, reject",
    };
    return stack.use(await startPostfix({ settings }));
  }

  const relayTo = (port: number) => `
    [delivery]
    relay_host = "[127.0.0.1]:${port}"
    relay_user = "customer"
    relay_password = "${PASSWORD}"
  `;

  test.each([
    ["smtp", "starttls"],
    ["submissions", "implicit"],
  ])("takes mail on %s after a login over verified TLS", async (listener, tls) => {
    await using stack = new AsyncDisposableStack();
    const postfix = await startRelay(stack);
    await using server = await startPillarbox(
      `${relayTo(postfix.port(listener))}relay_tls = "${tls}"\nrelay_ca_file = "${postfix.ca}"`,
    );
    expect(await submit(server, "carol@example.net")).toStartWith("250");

    const [message] = await postfix.waitForMail();
    expect(message).toContain("(Authenticated sender: customer)");
    expect(message).toContain("(Postfix) with ESMTPSA id");
    expect(message).toEndWith(`\n\n${BODY_IN_MAILDIR}`);
  });

  test("gets no password if its certificate is not trusted, and the mail waits", async () => {
    await using stack = new AsyncDisposableStack();
    const postfix = await startRelay(stack);
    await using server = await startPillarbox(relayTo(postfix.port("smtp")));
    expect(await submit(server, "carol@example.net")).toStartWith("250");

    const deferral = await eventually(() => server.logs.find(({ msg }) => msg === "deferred"));
    expect(JSON.stringify(deferral)).toContain("certificate");
    expect(await postfix.logged(/disconnect from .* starttls=/)).not.toContain("auth=");
  });
});
