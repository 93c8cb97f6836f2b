// The header fields that mail clients list messages by (RFC 3501 §7.4.2).
import { type AddressListEntry, parseAddressList } from "./address-list.ts";
import { fieldValues, firstValue, type HeaderField } from "./header.ts";

/** All text is in byte strings. A field that the message lacks is absent. */
export interface Envelope {
  date?: string;
  subject?: string;
  from?: AddressListEntry[];
  sender?: AddressListEntry[];
  replyTo?: AddressListEntry[];
  to?: AddressListEntry[];
  cc?: AddressListEntry[];
  bcc?: AddressListEntry[];
  inReplyTo?: string;
  messageId?: string;
  /** No part of IMAP's ENVELOPE. It is here so that THREAD reads no bodies. */
  references?: string;
}

export function readEnvelope(fields: readonly HeaderField[]): Envelope {
  const addresses = (name: string): AddressListEntry[] | undefined => {
    const entries = fieldValues(fields, name).flatMap(parseAddressList);
    return entries.length > 0 ? entries : undefined;
  };
  return {
    date: firstValue(fields, "date"),
    subject: firstValue(fields, "subject"),
    from: addresses("from"),
    sender: addresses("sender"),
    replyTo: addresses("reply-to"),
    to: addresses("to"),
    cc: addresses("cc"),
    bcc: addresses("bcc"),
    inReplyTo: firstValue(fields, "in-reply-to"),
    messageId: firstValue(fields, "message-id"),
    references: firstValue(fields, "references"),
  };
}
