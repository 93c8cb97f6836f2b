import { z } from "zod";
import { normalizeDomain } from "../../message/address.ts";
import { choice, duration, listOf, parsed, path } from "../values.ts";

export const namePattern = parsed(
  'a name such as "mail.example.org" or "*.example.org"',
  (text) => {
    const wildcard = text.startsWith("*.") ? "*." : "";
    const name = normalizeDomain(text.slice(wildcard.length));
    return name && wildcard + name;
  },
);

const keyPair = z.strictObject({
  cert: path.describe("The certificate chain, in PEM."),
  key: path.describe("The certificate's private key, in PEM."),
});

export const tlsSection = z
  .strictObject({
    cert: path.optional().describe("The certificate chain, in PEM. Absent: a self-signed one."),
    key: path.optional().describe("The certificate's private key, in PEM."),
    certificates: listOf(keyPair)
      .prefault([])
      .describe("More certificates, each for the clients that ask for one of its names (SNI)."),
  })
  .refine(({ cert, key }) => (cert === undefined) === (key === undefined), {
    error: "expected both cert and key, or neither",
  })
  .prefault({});

export const mtaStsSection = z
  .strictObject({
    mode: choice("testing", "enforce", "none").describe(
      'With "enforce", senders deliver only over verified TLS. "none" withdraws a policy.',
    ),
    mx: listOf(namePattern)
      .refine(({ length }) => length > 0, { error: "expected at least one name" })
      .optional()
      .describe("Every MX host of the hosted domains. Absent: hostname."),
    max_age: duration("1m", "365d").prefault("7d").describe("How long senders keep the policy."),
  })
  .optional();
