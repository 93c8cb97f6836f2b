// generic(5): the addresses of a message as the outside is to see them. It comes before signing.

import { formatAddress, parseAddress } from "../../message/address.ts";
import { joinFields, parseHeader } from "../../message/header.ts";
import type { LookupDependencies } from "../../routing/lookups.ts";
import { Rewriter } from "../../routing/rewriter.ts";
import type { Bodies } from "../content.ts";
import type { Delivery } from "../transport.ts";
import { goesToFilter } from "./xforward.ts";

export interface Outgoing {
  /** With its recipients in the same order. */
  readonly delivery: Delivery;
  /** A byte string that takes the place of the first `replaces` bytes of the body. */
  readonly header: string;
  readonly replaces: number;
}

/** Intake has limited its size, and has ended it with an empty line if anything follows. */
async function readHeader(content: AsyncIterable<Buffer>): Promise<string> {
  let text = "";
  for await (const chunk of content) {
    text += chunk.toString("latin1");
    const end = text.search(/(?<=^|\n)\r\n/);
    if (end >= 0) return text.slice(0, end);
  }
  return text;
}

/** Throws RoutingDeferred. */
export async function rewriteForOutside(
  dependencies: LookupDependencies,
  bodies: Bodies,
  original: Delivery,
): Promise<Outgoing> {
  const untouched = { delivery: original, header: "", replaces: 0 };
  if (dependencies.config().routing.generic_maps.length === 0) return untouched;
  if (goesToFilter(original)) return untouched;
  const rewriter = new Rewriter(dependencies);
  const rewrite = async (text: string): Promise<string> => {
    const address = parseAddress(text);
    return address ? formatAddress(await rewriter.generic(address)) : text;
  };

  const message = { ...original.message, sender: await rewrite(original.message.sender) };
  const recipients = await Promise.all(
    original.recipients.map(async (one) => ({ ...one, address: await rewrite(one.address) })),
  );
  const delivery = { ...original, message, recipients };
  // A stranger's header stays, or their signature would break.
  if (!message.internal) return { ...untouched, delivery };
  const stored = await readHeader(bodies.stream(original.body));
  const header = joinFields(await rewriter.genericHeader(parseHeader(stored)));
  return { delivery, header, replaces: stored.length };
}
