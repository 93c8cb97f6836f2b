/** What an account may hold (RFC 9208 §5). A limit of 0 is no limit. */
export interface Quota {
  readonly bytes: number;
  readonly messages: number;
}
