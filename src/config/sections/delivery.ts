import { isIP } from "node:net";
import { z } from "zod";
import { normalizeDomain } from "../../message/address.ts";
import { tableNames } from "../table-name.ts";
import {
  choice,
  count,
  flag,
  type HostAndPort,
  parsed,
  parseHostAndPort,
  path,
} from "../values.ts";
import { systemUser } from "./pipe.ts";

export interface RelayHost extends HostAndPort {
  /** As in Postfix: a name without brackets stands for its MX hosts, if it has any. */
  readonly lookUpMx: boolean;
}

export function parseRelayHost(text: string): RelayHost | undefined {
  const address = parseHostAndPort(text.replace(/^\[ipv6:/i, "["), 25);
  if (!address || address.port === 0) return undefined;
  if (isIP(address.host)) return { ...address, lookUpMx: false };
  const host = normalizeDomain(address.host);
  return host ? { host, port: address.port, lookUpMx: !text.startsWith("[") } : undefined;
}

/** Taken exactly as written, since blanks can be part of a password. */
function credential(what: string): z.ZodString {
  const error = `expected ${what} in quotes, of 1 to 4096 characters`;
  return z.string({ error }).regex(/^[^\0]{1,4096}$/, { error });
}

const settings = z.strictObject({
  concurrency: count(1, 1000).default(20).describe("Deliveries at once to one destination."),
  mx_port: count(1, 65_535).default(25).describe("The port on which MX hosts are reached."),
  alias_user: systemUser
    .default("nobody")
    .describe("The system user for the commands and files of aliases, if the server runs as root."),
  relay_host: parsed('a host and port such as "[smtp.example.net]:587"', parseRelayHost)
    .optional()
    .describe("The server that takes all outgoing mail. Absent: straight to the MX."),
  relay_user: credential("a user name").optional().describe("The login at the relay."),
  relay_password: credential("a password").optional().describe("Its password, not a hash."),
  relay_tls: choice("implicit", "starttls", "opportunistic")
    .optional()
    .describe(
      'Absent: "implicit" on port 465; "starttls" on 587, with a login or with relay_ca_file; ' +
        'else "opportunistic", the only one that does not verify the certificate.',
    ),
  relay_ca_file: path
    .optional()
    .describe("The certificates, in PEM, to verify the relay by. Absent: the public authorities."),
  tls: choice("none", "may", "encrypt", "verify")
    .prefault("may")
    .describe("The least that is asked of TLS, where tls_policy_maps says nothing."),
  tls_policy_maps: tableNames.describe("The TLS policy for a next hop, written as in Postfix."),
  tls_ca_file: path.optional().describe("Authorities, in PEM, to trust beside the public ones."),
  tls_cert: path.optional().describe("A certificate chain, in PEM, for servers that ask for one."),
  tls_key: path.optional().describe("Its private key, in PEM."),
  mta_sts: flag.default(true).describe("Whether the MTA-STS policies of other domains are obeyed."),
});

function checkRelay(delivery: z.output<typeof settings>, context: z.RefinementCtx): void {
  const has = (key: keyof typeof delivery): boolean => delivery[key] !== undefined;
  const refuse = (key: string, message: string): void =>
    context.addIssue({ code: "custom", path: [key], message, input: undefined });

  for (const key of ["relay_user", "relay_tls"] as const) {
    if (has(key) && !has("relay_host")) refuse(key, "expected relay_host beside it");
  }
  if (has("relay_user") && !has("relay_password")) {
    refuse("relay_user", "expected relay_password beside it");
  }
  if (has("relay_password") && !has("relay_user")) {
    refuse("relay_password", "expected relay_user beside it");
  }
  if (has("tls_cert") !== has("tls_key")) {
    refuse(has("tls_cert") ? "tls_cert" : "tls_key", "expected both tls_cert and tls_key");
  }
  const needsTrust = (["relay_user", "relay_ca_file"] as const).find(has);
  if (needsTrust && delivery.relay_tls === "opportunistic") {
    refuse("relay_tls", `expected "implicit" or "starttls", as ${needsTrust} needs verified TLS`);
  }
}

export const deliverySection = settings.superRefine(checkRelay).prefault({});
