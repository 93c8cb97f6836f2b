// What follows from an attempt: the reports that the sending policy permits, and a place for mail
// that has failed where nobody can be told. It is never dropped in silence.

import type { Note, PlannedEffects, PlannedFiling } from "../delivery/effects.ts";
import { plainFiling } from "../delivery/mailbox.ts";
import { asSeenBy } from "../junk/rating.ts";
import type { Logger } from "../log/logger.ts";
import { parseAddress } from "../message/address.ts";
import { firstValue, fromByteString, parseHeader, REDIRECT_FIELD } from "../message/header.ts";
import { formatVerdict } from "../message/verdict.ts";
import type { Refusal } from "../policy/sending.ts";
import type { Applied, FollowUp, Job, QueuedMessage } from "../store/queue/entries.ts";
import type { QueueDependencies } from "./dependencies.ts";
import type { EffectWriter } from "./effects.ts";
import { heldCopy, logHeld, type Stopped } from "./held.ts";
import type { Outcome } from "./outcome.ts";
import { type OwedReport, owedReports, prepareReport, reportRecipient } from "./reporting.ts";

/** The user whose script has redirected this message. Its field tops the trace. */
function redirectorOf({ client, trace }: QueuedMessage): string | undefined {
  const value = !client && firstValue(parseHeader(trace), REDIRECT_FIELD.toLowerCase());
  return value ? fromByteString(value) : undefined;
}

/** The user on whose behalf a queued message is sent, if there is one. */
export function accountOf(message: QueuedMessage): string | undefined {
  return message.client?.user ?? redirectorOf(message);
}

/** For one commit. */
export class Aftermath implements PlannedEffects {
  readonly filings: PlannedFiling[] = [];
  readonly notes: Note[] = [];
  private readonly reportIds: string[] = [];
  private held?: FollowUp;

  constructor(
    private readonly dependencies: QueueDependencies,
    private readonly job: Job,
    private readonly effects: EffectWriter,
  ) {}

  /** Gives the outcomes without the reports that are not sent. */
  async prepare(outcomes: readonly Outcome[], stopped: readonly Stopped[]): Promise<Outcome[]> {
    const unreported = new Set<unknown>();
    const undelivered = [...stopped];
    for (const owed of owedReports(this.dependencies.config().queue, this.job.message, outcomes)) {
      const refusal = await this.report(owed);
      if (!refusal || owed.postmaster) continue;
      for (const outcome of owed.recipients) unreported.add(outcome);
      // The user did not want it, and its sender has no claim to an answer.
      const isUnwanted = owed.account && (refusal.guard === "junk" || refusal.guard === "forged");
      if (owed.kind !== "failure" || isUnwanted) continue;
      for (const { recipient, result } of owed.recipients) {
        undelivered.push({ recipient, reason: result.verdict });
      }
    }
    if (undelivered.length > 0) await this.keep(undelivered);
    return outcomes.map((one) => (unreported.has(one) ? { ...one, report: undefined } : one));
  }

  /** Call after the commit. */
  log(log: Logger, withheld: Applied["withheld"]): void {
    for (const { level, message, fields } of this.notes) log[level](fields, message);
    for (const id of this.reportIds) {
      if (withheld[id]) log.warn("not sent: other mail has used up the user's limit");
      else log.info({ report_id: id }, "report queued");
    }
    if (this.held) logHeld(log, this.held);
  }

  private async report(owed: OwedReport): Promise<Refusal | undefined> {
    const { dependencies, job, effects } = this;
    const kind = owed.postmaster ? "notice" : "report";
    const to = [reportRecipient(dependencies.config(), job.message, owed)];
    const { account } = owed;
    const cause = account ? asSeenBy(account, job.message) : job.message;
    const decision = await dependencies.sending.decide({ kind, recipients: to, account, cause });
    if (decision.refusal) {
      const reason = { reply: formatVerdict(decision.refusal), rule: decision.refusal.rule };
      const fields = { kind, report: owed.kind, to, ...reason };
      this.notes.push({ level: "info", message: "not sent", fields });
      return decision;
    }
    const entry = await prepareReport(dependencies, job, owed, decision, effects.newWriter());
    effects.addFollowUp(entry);
    this.reportIds.push(entry.message.id);
    return undefined;
  }

  /** A redirect goes back to its user, who can see it there. All else waits for the admin. */
  private async keep(undelivered: readonly Stopped[]): Promise<void> {
    const { router, now } = this.dependencies;
    const { message } = this.job;
    const redirector = parseAddress(redirectorOf(message) ?? "");
    const account = redirector && (await router.findAccount(redirector));
    if (!account) {
      this.held = heldCopy(message, undelivered, now());
      this.effects.addFollowUp(this.held);
      return;
    }
    this.filings.push(plainFiling(account.name, message, account.name));
    const to = undelivered.map(({ recipient }) => recipient.address);
    const fields = { user: account.name, to, reason: undelivered[0]?.reason.text };
    this.notes.push({ level: "warn", message: "kept in place of a redirect", fields });
  }
}
