// The restrictions that take no argument, with the reply codes of postconf(5).
import { networkInterfaces } from "node:os";
import type { PlainName } from "../../config/policy/restriction.ts";
import {
  rejectOwnedSender,
  rejectRelaying,
  rejectUnlisted,
  rejectUnverified,
} from "./addresses.ts";
import { certificateOf } from "./certificate.ts";
import {
  rejectInvalidHelo,
  rejectUnknownClient,
  rejectUnknownDomain,
  rejectUnknownHelo,
  rejectUnqualifiedAddress,
  rejectUnqualifiedHelo,
} from "./names.ts";
import { type Asked, isOwnDestination, type Outcome, object } from "./question.ts";

function permitIf(condition: unknown): Outcome {
  return condition ? "permit" : undefined;
}

function isOwnAddress(ip: string): boolean {
  const interfaces = Object.values(networkInterfaces()).flat();
  return interfaces.some((one) => one?.address === ip);
}

function rejectMultiRecipientBounce(asked: Asked): Outcome {
  const { mail, stage, subject } = asked;
  if (!mail || mail.sender) return undefined;
  const recipients = mail.accepted.length + (stage === "RCPT" ? 1 : 0);
  return recipients > 1
    ? object(asked, subject, [550, "5.5.3", "Multi-recipient bounce"])
    : undefined;
}

export const PLAIN_RESTRICTIONS: Record<PlainName, (asked: Asked) => Promise<Outcome> | Outcome> = {
  permit: () => "permit",
  reject: (asked) => object(asked, asked.subject, [554, "5.7.1", "Access denied"]),
  defer: (asked) => object(asked, asked.subject, [450, "4.3.2", "Try again later"]),
  defer_if_permit: (asked) =>
    object(asked, asked.subject, [450, "4.7.0", "Try again later"], "defer_if_permit"),
  defer_if_reject: (asked) =>
    object(asked, asked.subject, [450, "4.7.0", "Try again later"], "defer_if_reject"),

  permit_mynetworks: ({ peer }) => permitIf(peer.trusted),
  permit_inet_interfaces: ({ peer }) => permitIf(isOwnAddress(peer.ip)),
  permit_sasl_authenticated: ({ peer }) => permitIf(peer.account),
  permit_tls_all_clientcerts: ({ peer }) => permitIf(certificateOf(peer)),
  permit_auth_destination: async (asked) =>
    permitIf(asked.recipient && (await isOwnDestination(asked))),
  reject_unauth_destination: (asked) => rejectRelaying(asked, 554),
  defer_unauth_destination: (asked) => rejectRelaying(asked, 454),

  reject_plaintext_session: (asked) =>
    asked.peer.tls
      ? undefined
      : object(asked, "client", [450, "4.7.1", "Session encryption is required"]),
  reject_unauth_pipelining: (asked) =>
    asked.spokeEarly
      ? object(asked, asked.subject, [503, "5.5.0", "Improper use of SMTP command pipelining"])
      : undefined,
  reject_multi_recipient_bounce: rejectMultiRecipientBounce,

  reject_unknown_client_hostname: (asked) => rejectUnknownClient(asked, "confirmed"),
  reject_unknown_reverse_client_hostname: (asked) => rejectUnknownClient(asked, "reverse"),
  reject_invalid_helo_hostname: rejectInvalidHelo,
  reject_non_fqdn_helo_hostname: rejectUnqualifiedHelo,
  reject_unknown_helo_hostname: rejectUnknownHelo,

  reject_non_fqdn_sender: (asked) => rejectUnqualifiedAddress(asked, "sender"),
  reject_non_fqdn_recipient: (asked) => rejectUnqualifiedAddress(asked, "recipient"),
  reject_unknown_sender_domain: (asked) => rejectUnknownDomain(asked, "sender"),
  reject_unknown_recipient_domain: (asked) => rejectUnknownDomain(asked, "recipient"),
  reject_unlisted_sender: (asked) => rejectUnlisted(asked, "sender"),
  reject_unlisted_recipient: (asked) => rejectUnlisted(asked, "recipient"),
  reject_unverified_sender: (asked) => rejectUnverified(asked, "sender"),
  reject_unverified_recipient: (asked) => rejectUnverified(asked, "recipient"),

  reject_sender_login_mismatch: rejectOwnedSender,
  reject_known_sender_login_mismatch: rejectOwnedSender,
  reject_unauthenticated_sender_login_mismatch: rejectOwnedSender,
  // Intake has refused such a sender before any list is asked.
  reject_authenticated_sender_login_mismatch: () => undefined,
};
