// What replies and failures mean for a recipient.
import { verdict } from "../../message/verdict.ts";
import type { DeliveryResult } from "../transport.ts";
import { type Reply, statusOf } from "./reply.ts";

/** It is stored in the queue, and must fit on one line of a report. */
const MAX_REPLY_TEXT = 700;

/** Ends the work with one host, or with all of them, and says why. */
export class DeliveryFailure extends Error {
  constructor(readonly result: DeliveryResult) {
    super(result.verdict.text);
  }
}

export function temporary(status: string, text: string, rule: string): DeliveryResult {
  return { verdict: verdict(451, status, text, rule) };
}

export function permanent(status: string, text: string, rule: string): DeliveryResult {
  return { verdict: verdict(554, status, text, rule) };
}

/** `stage` names what the reply answers. */
export function fromReply(host: string, reply: Reply, stage: string): DeliveryResult {
  const status = statusOf(reply);
  const bare = reply.lines.map((line) =>
    line.startsWith(status) ? line.slice(status.length).trimStart() : line,
  );
  const cut = (lines: readonly string[]): string => lines.join(" ").slice(0, MAX_REPLY_TEXT).trim();
  return {
    verdict: verdict(reply.code, status, cut(bare), `reply to ${stage}`),
    remote: { host, reply: cut([String(reply.code), reply.lines[0] ?? "", ...bare.slice(1)]) },
  };
}

/** For a refusal that is about the host or our set-up, and so must not bounce the message. */
export function deferred(result: DeliveryResult): DeliveryResult {
  const { code, status, text, rule } = result.verdict;
  const isTemporary = code >= 400 && code < 500;
  return isTemporary ? result : { ...result, ...temporary(`4${status.slice(1)}`, text, rule) };
}
