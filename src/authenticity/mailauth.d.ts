// The parts of mailauth 7.1.0 that we use. Its own types cover only its index, which
// would also load BIMI.

type MailauthResolver = (name: string, type: string) => Promise<unknown[]>;

declare module "mailauth/lib/spf/index.js" {
  export function spf(options: {
    ip: string;
    helo: string;
    sender?: string;
    mta: string;
    resolver: MailauthResolver;
  }): Promise<{ status: { result: string } }>;
}

declare module "mailauth/lib/dkim/dkim-verifier.js" {
  export interface Signature {
    readonly type: "DKIM" | "ARC";
    /** Why it is not verified. */
    skip?: string;
  }

  export interface SignatureResult {
    readonly signingDomain?: string;
    readonly selector?: string;
    readonly signature?: unknown;
    readonly signingHeaders?: { readonly keys: string; readonly headers: string[] };
    readonly signTime?: string | null;
    readonly status: { result: string; comment?: string; underSized?: number };
  }

  export class DkimVerifier {
    constructor(options: { resolver: MailauthResolver; curTime: Date; rejectRsaSha1: boolean });
    readonly results: SignatureResult[];
    readonly arc: unknown;
    protected readonly bodyHashes: Map<string, unknown>;
    messageHeaders(headers: {
      parsed: { key: string; casedKey: string; line: Buffer }[];
    }): Promise<void>;
    nextChunk(chunk: Buffer): Promise<void>;
    finalChunk(): Promise<void>;
    protected prepareSignature(signature: Signature): void;
    protected addBodyHash(canonicalization: string, algorithm: string, limit: number | ""): string;
  }
}

declare module "mailauth/lib/arc/index.js" {
  export function arc(
    chain: unknown,
    options: { resolver: MailauthResolver },
  ): Promise<{ status: { result: string } }>;
}

declare module "mailauth/lib/dmarc/index.js" {
  export interface DmarcResponse {
    readonly status: { readonly result: "none" | "pass" | "fail" | "temperror" };
    /** After `sp`, `np` and `t`. Absent if there is no record, or it could not be fetched. */
    readonly policy?: "none" | "quarantine" | "reject";
    /** The record's text. */
    readonly rr?: string;
    /** The organizational domain, and the one that has the record. */
    readonly domain?: string;
    readonly policyDomain?: string;
    /** `result` is the domain that aligned. */
    readonly alignment?: Record<"spf" | "dkim", { readonly result?: string }>;
  }

  export function dmarc(options: {
    headerFrom: string;
    spfDomains: string[];
    dkimDomains: string[];
    resolver: MailauthResolver;
  }): Promise<DmarcResponse | false>;
}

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
