// What is counted for the reports that we send. Equal rows of one day are counted together.

export interface AppliedPolicy {
  readonly type: "sts" | "tlsa";
  readonly lines: readonly string[];
  readonly mx: readonly string[];
}

export interface TlsSessionRow {
  /** Absent if the domain has none. */
  readonly policy?: AppliedPolicy;
  /** `type` is a result type of RFC 8460 §4.3. */
  readonly failure?: {
    readonly type: string;
    readonly host: string;
    readonly ip: string;
    readonly ownIp?: string;
  };
}

export interface DmarcMessageRow {
  /** The DMARC record that applied. */
  readonly record: string;
  /** Its organizational domain. */
  readonly organization: string;
  readonly ip: string;
  readonly headerFrom: string;
  readonly disposition: string;
  /** It got a milder treatment than the policy's, because of `pct`. */
  readonly sampledOut: boolean;
  readonly aligned: { readonly dkim: boolean; readonly spf: boolean };
  readonly spf: { readonly domain: string; readonly scope: string; readonly result: string };
  readonly dkim: readonly {
    readonly domain: string;
    readonly selector: string;
    readonly result: string;
  }[];
}
