import { z } from "zod";
import { flag, parsed, path } from "../values.ts";

const USER_FIELDS = ["commonName", "emailAddress", "x500UniqueIdentifier"] as const;

const userField = parsed(`one of ${USER_FIELDS.map((name) => `"${name}"`).join(", ")}`, (text) =>
  USER_FIELDS.find((name) => name.toLowerCase() === text.toLowerCase()),
);

/** Part of a listener. */
export const clientCertificateSection = z.strictObject({
  ca_file: path.describe("The authorities, in PEM, whose certificates stand for users."),
  required: flag.default(false).describe("Whether a client without such a certificate is refused."),
  user_field: userField
    .prefault("commonName")
    .describe("The field of the certificate's subject that holds the user's name."),
  with_password: flag
    .default(false)
    .describe("Whether the user's password is needed as well as the certificate."),
});

export type ClientCertificateSettings = z.output<typeof clientCertificateSection>;
