// A dropped file is one line of JSON, the envelope, and then the message with CRLF line ends.
import type { MessageDsn, NotifyCondition } from "../../message/dsn-parameters.ts";

export const DROPPED_NAME = /^[\da-f-]{36}\.mail$/;
export const MAX_ENVELOPE_SIZE = 1024 * 1024;

/** Addresses may lack a domain: only the server knows which one they get. */
export interface DropEnvelope extends MessageDsn {
  /** Empty for the null sender. */
  readonly sender: string;
  /** The From field's address, if the message has none and the sender is null. */
  readonly login: string;
  readonly fullName?: string;
  readonly recipients: readonly string[];
  readonly notify?: readonly NotifyCondition[];
  readonly verp?: string;
  /** Nothing is delivered: the sender is told where the mail would go. */
  readonly verify?: boolean;
}
