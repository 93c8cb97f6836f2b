// The part of mailauth that signing-fields.ts and sealing.ts are built from. It ships without types.
declare module "mailauth/lib/dkim/header/relaxed.js" {
  export function relaxedHeaders(
    type: "ARC",
    signed: { headers: { line: Buffer }[] },
    options: { signatureHeaderLine: string },
  ): { canonicalizedHeader: Buffer };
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
