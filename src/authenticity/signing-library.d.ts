// The parts of mailauth that signing-fields.ts is built from. They ship without types.
declare module "mailauth/lib/dkim/body/relaxed.js" {
  export class RelaxedHash {
    constructor(algorithm: "sha256");
    update(chunk: Buffer): void;
    digest(encoding: "base64"): string;
  }
}

declare module "mailauth/lib/dkim/header/relaxed.js" {
  export function relaxedHeaders(
    type: "DKIM",
    signed: { keys: string; headers: { line: Buffer }[] },
    options: {
      signingDomain: string;
      selector: string;
      algorithm: string;
      canonicalization: string;
      bodyHash: string;
      timestamp: number;
      signature?: string;
    },
  ): { canonicalizedHeader: Buffer; signatureHeaderLine: string };
}
