// Makes what a delivery has planned ready for the commit.
import type { Content, PlannedEffects, PlannedMail } from "../delivery/effects.ts";
import type { Logger } from "../log/logger.ts";
import type { BodyWriter } from "../store/bodies/files.ts";
import type { NewBody } from "../store/bodies/rows.ts";
import type { Filing } from "../store/mail/filing.ts";
import type { Applied, Effects, FollowUp } from "../store/queue/entries.ts";
import type { QueueDependencies } from "./dependencies.ts";

/** For one commit. Use it with `await using`, and commit `writers` through `commitBodies`. */
export class EffectWriter implements AsyncDisposable {
  readonly writers: BodyWriter[] = [];
  private readonly bodies = new Map<Content, NewBody>();
  private readonly followUps: FollowUp[] = [];
  private readonly queued: { id: string; kind: string; user: string; to: readonly string[] }[] = [];

  constructor(private readonly dependencies: Pick<QueueDependencies, "store" | "prepareOwnMail">) {}

  newWriter(): BodyWriter {
    const writer = this.dependencies.store.bodies.createWriter();
    this.writers.push(writer);
    return writer;
  }

  addFollowUp(followUp: FollowUp): void {
    this.followUps.push(followUp);
  }

  async prepare(plans: readonly PlannedEffects[]): Promise<Effects> {
    const filings: (Filing & { body?: NewBody })[] = [];
    for (const { content, ...filing } of plans.flatMap((plan) => plan.filings ?? [])) {
      filings.push(content ? { ...filing, body: await this.write(content) } : filing);
    }
    const followUps = [...this.followUps];
    for (const mail of plans.flatMap((plan) => plan.mails ?? [])) {
      followUps.push(await this.prepareMail(mail));
    }
    return { filings, followUps, memories: plans.flatMap((plan) => plan.memories ?? []) };
  }

  /** Call after the commit, with the mail that it held back. */
  logMail(log: Logger, withheld: Applied["withheld"]): void {
    for (const { id, ...fields } of this.queued) {
      if (withheld[id] === "limit") {
        log.warn(fields, "not sent: other mail has used up the user's limit");
      } else if (withheld[id]) {
        log.info(fields, "not sent: another message caused it first");
      } else {
        log.info({ ...fields, caused_id: id }, "mail queued");
      }
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    for (const writer of this.writers) await writer[Symbol.asyncDispose]();
  }

  private async write(content: Content): Promise<NewBody> {
    const known = this.bodies.get(content);
    if (known) return known;
    const writer = this.newWriter();
    for await (const chunk of content()) await writer.write(chunk);
    const body = await writer.finish();
    this.bodies.set(content, body);
    return body;
  }

  private async prepareMail(mail: PlannedMail): Promise<FollowUp> {
    const { kind, account, permit, sender, recipients, content, details, forwarder } = mail;
    const own = { permit, sender, recipients, content: content?.() ?? [] };
    const entry = await this.dependencies.prepareOwnMail(own, this.newWriter());
    this.queued.push({ id: entry.message.id, kind, user: account, to: recipients });
    return {
      message: { ...entry.message, ...details },
      body: content && entry.body,
      // SRS tells forwarded mail by its original recipient.
      recipients: entry.recipients.map((one) => ({ ...one, original: forwarder ?? one.original })),
      charge: entry.charge,
      once: mail.once,
      otherwise: mail.otherwise,
    };
  }
}
