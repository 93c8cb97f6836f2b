/** A new message that a script causes. */
export interface Letter {
  readonly kind: "vacation" | "notify";
  /** Empty for the null sender. */
  readonly sender: string;
  readonly recipients: readonly string[];
  /** Byte strings. */
  readonly header: string;
  readonly body: string;
  /** It is sent only if this key is not remembered, and then the key is. */
  readonly once?: { readonly key: string; readonly until: number };
}
