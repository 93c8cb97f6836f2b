// Checks who a stranger's message is from, and decides what its author's domain wants done with it.
import type { Config } from "../config/schema.ts";
import type { Resolver } from "../dns/resolver.ts";
import type { HeaderField } from "../message/header.ts";
import { type Verdict, verdict } from "../message/verdict.ts";
import { findAuthorDomains } from "./author-domains.ts";
import { signingDomains } from "./dkim-keys.ts";
import { checkDmarc } from "./dmarc.ts";
import { hasListFields, ListPost } from "./list-post.ts";
import { Lookups, withOwnKeys } from "./lookups.ts";
import { findOwnClaims, judgeOwnClaims } from "./own-domains.ts";
import { type DmarcResult, formatResults, type Results, type SpfResult } from "./results.ts";
import { type Client, checkSpf } from "./spf.ts";
import { verifySignatures } from "./verify-signatures.ts";

/** The least that RFC 7208 §4.6.4 advises. */
const TIME_LIMIT_MS = 20_000;

export interface InboundMessage extends Client {
  /** The header as it came. */
  readonly fields: readonly HeaderField[];
  /** What follows the empty line. It is read only if the message is signed. */
  readonly body: AsyncIterable<Buffer>;
}

export interface Surroundings {
  readonly resolver: Resolver;
  readonly config: Config;
  readonly now: number;
  readonly timeLimitMs?: number;
  /** Sees the results, also of a message that is refused. */
  readonly observe?: (results: Results) => void;
}

export interface Findings {
  /** The Authentication-Results field. */
  readonly field: string;
  readonly junk: boolean;
  /** Absent for mail that is not checked. */
  readonly results?: Results;
}

function findRefusal(results: readonly DmarcResult[]): Verdict | undefined {
  const rejected = results.filter(({ action }) => action === "reject");
  const failed = rejected.find(({ result }) => result === "fail");
  if (failed) {
    const text = `Refused by the DMARC policy of ${failed.domain}: no aligned SPF or DKIM pass`;
    return verdict(550, "5.7.1", text, "DMARC");
  }
  if (!rejected[0]) return undefined;
  const text = `DNS failure in the DMARC check for ${rejected[0].domain}, try again later`;
  return verdict(451, "4.4.3", text, "DMARC");
}

export async function checkAuthenticity(
  message: InboundMessage,
  { resolver, config, now, observe, timeLimitMs = TIME_LIMIT_MS }: Surroundings,
): Promise<Findings | { refusal: Verdict }> {
  const { hostname } = config;
  const authors = findAuthorDomains(message.fields);
  if (!authors) {
    const text = "The From field is too long, or names too many domains, to be checked";
    return { refusal: verdict(550, "5.7.1", text, "DMARC") };
  }

  const { fields } = message;
  const claims = findOwnClaims(fields, config);
  const post = claims.length > 0 && hasListFields(fields) ? new ListPost(fields) : undefined;
  const body = post?.read(message.body) ?? message.body;

  using lookups = new Lookups(resolver, timeLimitMs);
  const pendingEvidence = Promise.all([
    checkSpf(message, { resolver: lookups.forCheck(), hostname }),
    verifySignatures(fields, body, { resolver: withOwnKeys(config, lookups.forCheck()), now }),
  ]).then(([spf, signatures]) => ({ spf, ...signatures }));
  const [evidence, ...dmarc] = await Promise.all([
    pendingEvidence,
    ...authors.map((domain) => checkDmarc(domain, pendingEvidence, lookups.forCheck())),
  ]);

  const listPost = await post?.check(evidence, {
    domains: signingDomains(config),
    ownKeys: withOwnKeys(config),
    now,
  });
  const checkOwnSpf = (domain: string): Promise<SpfResult> =>
    checkSpf(
      { ...message, sender: { local: "postmaster", domain } },
      { resolver: lookups.forCheck(), hostname },
    );
  const checks = { ...evidence, dmarc, listPost, checkSpf: checkOwnSpf };
  const standing = await judgeOwnClaims(config, claims, checks);
  const forgesOwnDomain = standing === "forged";
  observe?.({ ...evidence, dmarc, forgesOwnDomain });
  const refusal = findRefusal(dmarc);
  if (refusal) return { refusal };
  if (standing === "unknown") {
    const text = "DNS failure in the check of a From address in our own domain, try again later";
    return { refusal: verdict(451, "4.4.3", text, "own domain") };
  }
  if (dmarc.length === 0) dmarc.push({ result: "none", action: "none" });
  const results = { ...evidence, dmarc, forgesOwnDomain };
  return {
    results,
    field: formatResults(hostname, results),
    junk: forgesOwnDomain || dmarc.some(({ action }) => action === "quarantine"),
  };
}
