// What we knew of a message when it arrived. It is read from our own Authentication-Results field,
// which stays with the message through the queue, a content filter and a redirect.
import type { Config } from "../config/schema.ts";
import { parseAddress } from "../message/address.ts";
import { parseHeader } from "../message/header.ts";
import type { QueuedMessage } from "../store/queue/entries.ts";

export interface Standing {
  /** Why the envelope sender is likely forged, if it is. */
  readonly forgery?: string;
  /**
   * The envelope sender under which it may be forwarded. Absent if each of them would make it
   * look better to the next server than it did to us.
   */
  readonly forwardAs?: "srs" | "null" | "unchanged";
}

interface Check {
  readonly method: string;
  readonly result: string;
  readonly domain?: string;
}

const UNCHECKED: Standing = { forwardAs: "srs" };
const CHECK = /^\s*(spf|dkim|dmarc)=(\w+)(?:.*?\s(?:smtp\.\w+|header\.(?:d|from))=(\S+))?/s;

/** Ours is the last: a rule may have put fields above it. */
function readChecks(trace: string): Check[] {
  const field = parseHeader(trace).findLast(({ name }) => name === "authentication-results");
  return (field?.raw.split(";") ?? []).flatMap((part) => {
    const [, method, result = "", domain] = CHECK.exec(part) ?? [];
    return method ? { method, result, domain } : [];
  });
}

export async function standingOf(message: QueuedMessage, config: Config): Promise<Standing> {
  const checks = message.internal ? [] : readChecks(message.trace);
  if (checks.length === 0) return UNCHECKED;

  // DMARC aligns by organizational domain (RFC 7489 §3.1). The host name is SPF's identity for
  // the null sender.
  const { getDomain } = await import("tldts");
  const organization = (domain = ""): string =>
    getDomain(domain, { allowPrivateDomains: true }) ?? domain;
  const ours = new Set([config.hostname, ...config.domains].map((name) => organization(name)));
  const passed = checks.filter(({ result }) => result === "pass");
  const proven = new Set(passed.map(({ domain }) => organization(domain)));
  const authors = checks.filter(({ method }) => method === "dmarc");
  const isUnproven = authors.some(({ result, domain }) => {
    const name = organization(domain);
    return ours.has(name) && (result === "fail" || !proven.has(name));
  });
  // The score also knows of a From that only a lenient parser reads as ours.
  const forgesOurName = isUnproven || /^X-Junk-Score:.*forged-own-domain/m.test(message.trace);

  const sender = parseAddress(message.sender);
  const isOurSender = sender !== undefined && ours.has(organization(sender.domain));
  const spf = checks.find(({ method }) => method === "spf")?.result;
  let forgery: string | undefined;
  if (spf === "fail" || spf === "softfail") {
    forgery = "it fails SPF";
  } else if (spf !== "pass" && authors.some(({ result }) => result === "fail")) {
    forgery = "its message fails DMARC";
  } else if (spf !== "pass" && isOurSender && !proven.has(organization(sender.domain))) {
    forgery = "it claims a domain of ours without proof";
  }

  // An SRS address would pass SPF for a forged sender, and bring bounces to it.
  if (!forgesOurName) return { forgery, forwardAs: forgery ? "null" : "srs" };
  // Any sender of ours, the null sender too, would align with the forged From.
  return { forgery, forwardAs: sender && !isOurSender && !forgery ? "unchanged" : undefined };
}
