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

/** In one field. */
const MAX_ADDRESSES = 2000;

/** How many more addresses the envelopes of one message may hold. Each is stored, at some 30 bytes. */
export interface AddressBudget {
  left: number;
}

export function createAddressBudget(): AddressBudget {
  return { left: 6 * MAX_ADDRESSES };
}

export function readEnvelope(
  fields: readonly HeaderField[],
  budget = createAddressBudget(),
): Envelope {
  const addresses = (name: string): AddressListEntry[] | undefined => {
    const entries: AddressListEntry[] = [];
    let room = Math.min(budget.left, MAX_ADDRESSES);
    for (const value of fieldValues(fields, name)) {
      for (const entry of parseAddressList(value, room)) {
        const count = "group" in entry ? 1 + entry.members.length : 1;
        room -= count;
        budget.left -= count;
        entries.push(entry);
      }
    }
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
