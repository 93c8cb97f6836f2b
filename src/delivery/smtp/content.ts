// The bytes of a message as they leave. No result depends on where the input is split.

import { formatAddress, parseAddress } from "../../message/address.ts";
import { joinFields, parseHeader } from "../../message/header.ts";
import { LineEndRepair } from "../../message/line-ends.ts";
import type { LookupDependencies } from "../../routing/lookups.ts";
import { Rewriter } from "../../routing/rewriter.ts";
import { type Bodies, type Delivery, goesToFilter } from "../transport.ts";

const CR = 0x0d;
const LF = 0x0a;
const SPACE = 0x20;

export interface OutgoingContent {
  /** For SIZE (RFC 1870), which allows an estimate. */
  readonly size: number;
  /** From the start each time, in the form that `withCleanLines` gives. */
  stream(): AsyncGenerator<Buffer>;
}

/** A CR at the very end is left for the caller. The input is never changed. */
function blankBareReturns(chunk: Buffer): Buffer {
  let result = chunk;
  const last = chunk.length - 1;
  for (let at = chunk.indexOf(CR); at >= 0 && at < last; at = chunk.indexOf(CR, at + 1)) {
    if (chunk[at + 1] === LF) continue;
    if (result === chunk) result = Buffer.from(chunk);
    result[at] = SPACE;
  }
  return result;
}

/**
 * CR and LF leave only as a pair (RFC 5321 §2.3.8), and the last line has one too. A bare CR
 * becomes a space, as in Postfix: a server that took it for a line end could be made to see the end
 * of the data, and commands after it. This comes before signing, so the signature covers it.
 */
export async function* withCleanLines(source: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  const lineEnds = new LineEndRepair();
  let holdsReturn = false;
  for await (const piece of source) {
    const joined: Buffer = holdsReturn ? Buffer.concat([Buffer.of(CR), piece]) : piece;
    const chunk = blankBareReturns(joined);
    holdsReturn = chunk.at(-1) === CR;
    yield lineEnds.repair(holdsReturn ? chunk.subarray(0, -1) : chunk);
  }
  if (holdsReturn || !lineEnds.atLineEnd) yield Buffer.from("\r\n");
}

// generic(5): the addresses of a message as the outside is to see them. It comes before signing.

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
