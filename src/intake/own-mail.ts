// The way in for mail that the server writes itself, such as bounces.
import { isAscii as isAsciiBytes } from "node:buffer";
import { plainMessage } from "../delivery/transport.ts";
import { isAscii, parseAddress } from "../message/address.ts";
import type { OwnMail } from "../policy/sending.ts";
import { newQueueId } from "../queue/queue.ts";
import type { TransferDependencies } from "../routing/router.ts";
import type { BodyWriter } from "../store/bodies/files.ts";
import type { NewEntry } from "../store/queue/entries.ts";
import { RecipientList } from "./recipients.ts";

/** The first chunk of the content must hold its header, and nothing more. */
export async function prepareOwnMail(
  { router, now }: Pick<TransferDependencies, "router" | "now">,
  mail: OwnMail,
  writer: BodyWriter,
): Promise<NewEntry> {
  const recipients = new RecipientList(router);
  for (const address of mail.recipients.flatMap((text) => parseAddress(text) ?? [])) {
    const expansion = await router.expand(address);
    // One that cannot be reached is queued all the same, so that its failure is logged.
    if ("refusal" in expansion) recipients.addUnexpanded(address, expansion.refusal);
    else await recipients.add(address, expansion.addresses, {}, mail.sender);
  }

  let eightBitHeader: boolean | undefined;
  let eightBit = false;
  for await (const chunk of mail.content) {
    eightBit ||= !isAsciiBytes(chunk);
    eightBitHeader ??= eightBit;
    await writer.write(chunk);
  }

  const message = {
    ...plainMessage(newQueueId(now()), mail.sender, now()),
    smtpUtf8: ![mail.sender, ...mail.recipients].every(isAscii),
    eightBitHeader: eightBitHeader ?? false,
    eightBit,
  };
  const body = await writer.finish();
  return { message, body, recipients: recipients.all, charge: mail.permit.charge };
}
