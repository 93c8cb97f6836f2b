// Tests for a new client before it is greeted, as in postscreen(8), and greylisting after them.

import { findListing, reverseLabels } from "../dns/client-lookups.ts";
import { inNetworks } from "../message/ip.ts";
import { formatVerdict, isPermanent, soften, type Verdict, verdict } from "../message/verdict.ts";
import { ConnectionError } from "../net/connection.ts";
import type { Checker, Peer } from "./checker.ts";
import type { PolicyContext } from "./context.ts";
import { greylist } from "./greylist.ts";

export interface Score {
  /** Of the weights of the lists that have the client. */
  readonly sum: number;
  /** What the sum could be at least, had every list answered. */
  readonly least: number;
  readonly isComplete: boolean;
  /** The name of the list that weighs most against the client. */
  readonly heaviest?: string;
}

async function findClientScore(
  { config, resolver }: PolicyContext,
  peer: Pick<Peer, "ip" | "log" | "dryRun">,
): Promise<Score> {
  const key = reverseLabels(peer.ip);
  const answers = await Promise.all(
    (key ? config().policy.screen.dns_lists : []).map(async (list) => ({
      ...list,
      listing: await findListing(resolver, list, key, peer.log),
    })),
  );
  for (const [index, { name, listing, weight }] of answers.entries()) {
    const rule = peer.dryRun && config().locate("policy", "screen", "dns_lists", index);
    if (rule) peer.dryRun?.note(rule, `screening: ${name} (weight ${weight}): ${listing}`);
  }
  const listed = answers.filter(({ listing }) => listing === "listed");
  const unknown = answers.filter(({ listing }) => listing === "unknown");
  const sum = listed.reduce((total, { weight }) => total + weight, 0);
  return {
    sum,
    least: unknown.reduce((total, { weight }) => total + Math.min(weight, 0), sum),
    isComplete: unknown.length === 0,
    heaviest: listed.sort((one, other) => other.weight - one.weight)[0]?.name,
  };
}

interface Screened {
  readonly refusal?: Verdict;
  /** The DNS lists speak for it. */
  readonly isAllowed?: boolean;
}

/** `gone` is also for a wait that the server's stopping cut short. */
async function awaitEarlyTalk(
  context: PolicyContext,
  { client }: Peer,
  spared: AbortSignal,
): Promise<"talked" | "silent" | "gone"> {
  const { hostname, policy } = context.config();
  if (!client || policy.screen.greet_wait === 0) return "silent";
  const { connection, stopping } = client;
  // The first line of a greeting that goes on (RFC 5321 §4.2.1). Careless programs answer it.
  connection.write(`220-${hostname} ESMTP\r\n`);
  const over = new AbortController();
  const timer = setTimeout(() => over.abort(), policy.screen.greet_wait);
  try {
    const signal = AbortSignal.any([over.signal, spared, stopping]);
    connection.unread(await connection.readChunk(undefined, signal));
    return "talked";
  } catch (error) {
    if (!(error instanceof ConnectionError)) throw error;
    return over.signal.aborted || spared.aborted ? "silent" : "gone";
  } finally {
    clearTimeout(timer);
  }
}

function refusalByLists(context: PolicyContext, ip: string, score: Score): Verdict {
  const rule = context.config().locate("policy", "screen", "dns_lists");
  const text = `Service unavailable; client [${ip}] blocked using ${score.heaviest}`;
  // A list that might have spoken for the client was silent.
  const isSure = score.least >= context.config().policy.screen.block_score;
  return isSure ? verdict(550, "5.7.1", text, rule) : verdict(450, "4.7.1", text, rule);
}

async function screen(context: PolicyContext, peer: Peer): Promise<Screened> {
  const config = context.config();
  const { greet_wait, dns_lists, block_score, allow_score, pass_time } = config.policy.screen;
  if (greet_wait === 0 && dns_lists.length === 0) return {};
  const { ip, dryRun } = peer;
  const pass = await context.screened.getUnexpired(ip, context.now());
  if (pass) {
    dryRun?.note(config.locate("policy", "screen"), "screening: passed earlier");
    return { isAllowed: pass.value === "allowed" };
  }

  const spared = new AbortController();
  const scoring = findClientScore(context, peer).then((score) => {
    if (score.sum <= allow_score) spared.abort();
    return score;
  });
  const [score, talk] = await Promise.all([scoring, awaitEarlyTalk(context, peer, spared.signal)]);
  const isAllowed = score.sum <= allow_score;
  if (score.sum >= block_score) return { refusal: refusalByLists(context, ip, score) };
  if (talk === "talked" && !isAllowed) {
    const rule = config.locate("policy", "screen", "greet_wait");
    const refusal = verdict(550, "5.5.1", "Protocol error: spoke before the greeting", rule);
    // A list that might have spared the client this test was silent.
    return { refusal: score.least <= allow_score ? soften(refusal) : refusal };
  }
  if (!dryRun && talk !== "gone" && score.isComplete) {
    const times = { now: context.now(), lifetime: pass_time };
    context.screened.setInBackground(ip, isAllowed ? "allowed" : "", times);
  }
  return { isAllowed };
}

export function createScreening(context: PolicyContext): Checker {
  return (peer) => {
    const { screen: settings, greylist: greylisting, exempt_networks } = context.config().policy;
    const isOn = settings.greet_wait > 0 || settings.dns_lists.length > 0 || greylisting;
    if (!isOn || peer.role !== "mx") return undefined;
    const isExempt = (): boolean =>
      peer.trusted || peer.account !== undefined || inNetworks(peer.ip, exempt_networks);
    let screened: Screened = {};
    return {
      async connect() {
        screened = isExempt() ? {} : await screen(context, peer);
        const { refusal } = screened;
        if (!refusal) return undefined;
        if (settings.action === "drop") {
          return { refusal: { ...refusal, code: isPermanent(refusal) ? 521 : 421 } };
        }
        peer.log.info({ reply: formatVerdict(refusal), rule: refusal.rule }, "failed screening");
        if (settings.action === "ignore") screened = {};
        return undefined;
      },
      // Refusing only here puts the sender and the recipient in the log.
      beforeRcpt: () => (isExempt() ? undefined : { refusal: screened.refusal }),
      async listWeight() {
        // A remembered pass keeps no sum. The answers are cached, and a dry run has shown them.
        const client = { ip: peer.ip, log: peer.log };
        return isExempt() ? 0 : (await findClientScore(context, client)).sum;
      },
      async rcpt(mail, recipient) {
        if (isExempt() || screened.isAllowed) return undefined;
        return { refusal: await greylist(context, peer, mail, recipient) };
      },
    };
  };
}
