// Restriction lists, tables, a DNS zone and dialogs, for Postfix and Pillarbox alike.
import type { Zone } from "../../support/dns.ts";
import { seededRandom } from "../../support/random.ts";

export const TRUSTED = "127.0.0.9";

export const ZONE: Zone = {
  "10.0.0.127.in-addr.arpa": { PTR: ["mx.good.test"] },
  "11.0.0.127.in-addr.arpa": { PTR: ["forged.good.test"] },
  "13.0.0.127.in-addr.arpa": { PTR: ["host.spam.test"] },
  "14.0.0.127.in-addr.arpa": "SERVFAIL",
  "good.test": { MX: [[10, "mx.good.test"]] },
  "mx.good.test": { A: ["127.0.0.10"] },
  "forged.good.test": { A: ["192.0.2.1"] },
  "spam.test": { MX: [[10, "host.spam.test"]] },
  "host.spam.test": { A: ["127.0.0.13"] },
  "a-only.test": { A: ["192.0.2.7"] },
  "null-mx.test": { MX: [[0, "."]] },
  "empty.test": { TXT: ["nothing"] },
  "down.test": "SERVFAIL",
  "relayed.test": { MX: [[10, "mx.good.test"]] },
  "12.0.0.127.bl.test": { A: ["127.0.0.2"], TXT: ["Listed"] },
  "13.0.0.127.bl.test": { A: ["127.0.0.4"] },
  "14.0.0.127.bl.test": "SERVFAIL",
  "10.0.0.127.wl.test": { A: ["127.0.5.2"] },
  "11.0.0.127.wl.test": "SERVFAIL",
  "mx.good.test.wl.test": { A: ["127.0.0.2"] },
  "spam.test.dbl.test": { A: ["127.0.1.2"] },
  "host.spam.test.dbl.test": { A: ["127.0.1.2"] },
  "forged.good.test.dbl.test": { A: ["127.0.1.2"] },
};

export const TABLES = {
  clients: `spam.test REJECT\nmx.good.test OK\n127.0.0.11 450 4.1.1 Later\n127.0.1 553 Not from there\n127.0.0.14 DEFER_IF_PERMIT\n`,
  networks: "127.0.0.10/32 DUNNO\n127.0.0.12/30 REJECT 5.7.9 Bad network\n127.0.1.0/24 picky\n",
  helos: "/^localhost$/ 550 You are not\n/\\.spam\\./ DEFER_IF_REJECT\n/^\\[/ DEFER\n/^mx\\./ OK\n",
  senders: `<> 550 5.1.1 No bounces\nfriend@spam.test OK\nspam.test REJECT 5.1.2 Spam\nsales@ DEFER\nbob@good.test DUNNO\ngood.test reject_unknown_client_hostname, permit\nnowhere.test picky\na-only.test WARN odd\nempty.test 12345\n`,
  recipients: `bob@example.org lenient\nalice+x@example.org 551 5.1.8 Moved\nexample.org DEFER_IF_PERMIT Wait\ngood.test OK\nrelayed.test PREPEND X-Seen: yes\n`,
  hosts: "host.spam.test REJECT\n192.0.2 554 5.7.2 Bad host\n",
};

export const CLASSES = {
  picky: ["reject_non_fqdn_helo_hostname", "reject_rbl_client bl.test"],
  lenient: ["warn_if_reject", "reject", "permit"],
};

/** `@name` stands for the path of a table. */
const RESTRICTIONS = `
  permit_mynetworks; permit_auth_destination; reject_unauth_destination; defer_unauth_destination
  defer_if_permit; defer_if_reject; reject_unauth_pipelining; reject_multi_recipient_bounce
  reject_unknown_client_hostname; reject_unknown_reverse_client_hostname
  reject_invalid_helo_hostname; reject_non_fqdn_helo_hostname; reject_unknown_helo_hostname
  reject_non_fqdn_sender; reject_non_fqdn_recipient; reject_sender_login_mismatch
  reject_unknown_sender_domain; reject_unknown_recipient_domain
  reject_unlisted_sender; reject_unlisted_recipient; picky; lenient
  reject_rbl_client bl.test; reject_rbl_client bl.test=127.0.0.[3..5]
  permit_dnswl_client wl.test; permit_rhswl_client wl.test
  reject_rhsbl_client dbl.test; reject_rhsbl_reverse_client dbl.test
  reject_rhsbl_helo dbl.test; reject_rhsbl_sender dbl.test; reject_rhsbl_recipient dbl.test
  check_client_access texthash:@clients; check_client_access cidr:@networks
  check_reverse_client_hostname_access texthash:@clients; check_helo_access regexp:@helos
  check_helo_access texthash:@clients; check_sender_access texthash:@senders
  check_recipient_access texthash:@recipients; check_sender_mx_access texthash:@hosts
  check_helo_a_access texthash:@hosts; check_recipient_mx_access texthash:@hosts`
  .trim()
  .split(/\s*[;\n]\s*/);

const ENDINGS = ["reject", "defer", "reject_plaintext_session"];
const LISTS = ["client", "helo", "sender", "relay", "recipient", "data", "end_of_data"];
const CLIENTS = [TRUSTED, "127.0.1.5", ...[10, 10, 10, 11, 12, 13, 14].map((n) => `127.0.0.${n}`)];
const HELOS = `mx.good.test mx.good.test mx.good.test MX.Good.Test host.spam.test localhost
  nowhere.test down.test a-only.test bad!name -x.test 192.0.2.7 [192.0.2.7] [999.1.1.1]`.split(
  /\s+/,
);
const SENDERS = `ann@good.test bob@good.test bob+x@good.test friend@spam.test x@host.spam.test
  x@spam.test sales@a-only.test x@a-only.test x@null-mx.test x@empty.test x@down.test
  x@nowhere.test x@bare alice@example.org nobody@example.org`.split(/\s+/);
const RECIPIENTS = `alice@example.org alice@example.org bob@example.org bob@example.org
  alice+x@example.org nobody@example.org x@relayed.test x@good.test x@spam.test x@null-mx.test
  x@nowhere.test x@bare`.split(/\s+/);

export function generateSetups(count: number, dialogsEach: number) {
  const { below, pick } = seededRandom(5);
  const list = () => [
    ...Array.from({ length: below(4) }, () =>
      below(10) === 0 ? ["warn_if_reject", pick(RESTRICTIONS)] : [pick(RESTRICTIONS)],
    ).flat(),
    ...(below(20) === 0 ? [pick(ENDINGS)] : []),
  ];
  const dialog = () => ({
    clientIp: pick(CLIENTS),
    commands: [
      `EHLO ${pick(HELOS)}`,
      `MAIL FROM:<${below(6) === 0 ? "" : pick(SENDERS)}>`,
      ...Array.from({ length: 1 + below(2) }, () => `RCPT TO:<${pick(RECIPIENTS)}>`),
      "DATA",
      "Subject: Test\r\n\r\nText.\r\n.",
    ],
  });
  return Array.from({ length: count }, () => ({
    delays: below(4) > 0,
    lists: Object.fromEntries(LISTS.map((name) => [name, below(3) > 0 ? list() : []])),
    dialogs: Array.from({ length: dialogsEach }, dialog),
  }));
}
