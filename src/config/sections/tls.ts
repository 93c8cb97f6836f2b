import { z } from "zod";
import { path } from "../values.ts";

export const tlsSection = z
  .strictObject({
    cert: path.optional().describe("The certificate chain, in PEM. Absent: a self-signed one."),
    key: path.optional().describe("The certificate's private key, in PEM."),
  })
  .refine(({ cert, key }) => (cert === undefined) === (key === undefined), {
    error: "expected both cert and key, or neither",
  })
  .prefault({});
