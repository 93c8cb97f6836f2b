// One message on its way in, from MAIL to the commit.
//
// Invariants:
// - `finish` gives a 2xx verdict only after the commit is synced.
// - No method throws: a fault on our side becomes a 4xx verdict, and the sender keeps the mail.

import { claimsToBeOurs } from "../authenticity/forged-results.ts";
import type { Findings } from "../authenticity/inbound.ts";
import type { Results } from "../authenticity/results.ts";
import { followReturnAddress } from "../authenticity/srs.ts";
import { summarizeResults } from "../authenticity/summary.ts";
import { withReportReader } from "../delivery/report-reader.ts";
import { isRatingField } from "../junk/rating.ts";
import type { Logger } from "../log/logger.ts";
import { type Address, formatAddress, isAscii } from "../message/address.ts";
import type { RecipientDsn } from "../message/dsn-parameters.ts";
import type { HeaderField } from "../message/header.ts";
import { formatVerdict, isSuccess, soften, type Verdict, verdict } from "../message/verdict.ts";
import type { Mail } from "../policy/checker.ts";
import { Checks } from "../policy/checks.ts";
import { acceptEntry } from "../queue/accept.ts";
import { countForDmarc } from "../reports/dmarc-counts.ts";
import type { NewBody } from "../store/bodies/body.ts";
import { commitBodies } from "../store/bodies/writer.ts";
import type { NewEntry, QueuedMessage, Receipt } from "../store/queue/entries.ts";
import { applyActions } from "./actions.ts";
import { Content, storeRevised } from "./content.ts";
import { filterAfterQueue, filterBeforeQueue } from "./content-filters.ts";
import type { IntakeDependencies } from "./dependencies.ts";
import {
  FILTER_GROWTH,
  isFilterNote,
  type Returned,
  readReturned,
  withNote,
} from "./filter-note.ts";
import { refuseIfFull } from "./full-mailboxes.ts";
import { checkAuthors, completeSubmission, findLoop } from "./header-rules.ts";
import { rateEntry } from "./junk-rating.ts";
import { isOurs, type MailRequest, type Origin, tlsWish } from "./origin.ts";
import { newQueueId } from "./queue-id.ts";
import { protocolName, receivedField } from "./received.ts";
import { RecipientList } from "./recipient-list.ts";
import { noSpace, refusalFor, tooLarge } from "./refusals.ts";

export class MailTransaction implements AsyncDisposable {
  /** The recipients that were accepted, as the sender gave them. */
  readonly accepted: string[] = [];
  /** Bytes of content so far, also those thrown away after a refusal. */
  size = 0;
  /** In a dry run: what would have been committed. */
  planned?: NewEntry;

  readonly queueId: string;
  /** After rewriting, once `begin` has run. */
  private sender: string;
  private readonly log: Logger;
  private readonly recipients: RecipientList;
  private readonly content: Content;
  private readonly mail: Mail;
  private readonly forgetActions: () => void;
  private refusal?: Verdict;
  /** Takes the place of `content` once a checker has changed the message. */
  private revised?: Content;
  /** Set if it comes back from a content filter. */
  private returned?: Returned;

  constructor(
    private readonly dependencies: IntakeDependencies,
    private readonly origin: Origin,
    private readonly request: MailRequest,
    log: Logger,
    private readonly checks = new Checks(dependencies.checkers, { ...origin, role: "drop", log }),
  ) {
    this.queueId = newQueueId(dependencies.now());
    this.sender = request.sender ? formatAddress(request.sender) : "";
    this.log = log.child({ queue_id: this.queueId });
    this.recipients = new RecipientList(dependencies.router);
    const writer = dependencies.store.bodies.createWriter(checks.peer.dryRun !== undefined);
    const { queueId, accepted } = this;
    this.mail = { ...request, queueId, accepted, log: this.log };
    this.forgetActions = checks.mark();
    this.content = new Content(
      writer,
      async (given) => {
        const fields = await this.reviewHeader(given);
        return Array.isArray(fields) ? checks.header(this.mail, fields) : fields;
      },
      (chunk, isLast) => checks.body(this.mail, chunk, isLast),
    );
  }

  /** The content so far has already led to a refusal, which `finish` gives. */
  get isRefused(): boolean {
    return this.refusal !== undefined;
  }

  /** Decides on the sender. After a refusal the transaction is over. */
  begin(): Promise<Verdict> {
    return this.decide(() => this.checkSender());
  }

  addRecipient(address: Address, dsn: RecipientDsn): Promise<Verdict> {
    return this.decide(async () => {
      const decision = await this.checkRecipient(address, dsn);
      if (isSuccess(decision)) return decision;
      await this.checks.ask((checker) => checker.refusedRcpt?.(this.mail, address, decision));
      return decision;
    }, formatAddress(address));
  }

  /** Decides whether the client may send the content. After a refusal it may ask again. */
  beginContent(isChunked: boolean): Promise<Verdict> {
    return this.decide(async () => {
      const refusal = await this.checks.ask((checker) => checker.data?.(this.mail, isChunked));
      return refusal ?? verdict(354, "2.0.0", "Go ahead", "data");
    });
  }

  /** Takes the next bytes of the message. Await each call before the next. */
  async write(chunk: Buffer): Promise<void> {
    const config = this.dependencies.config();
    this.size += chunk.length;
    if (this.refusal) return;
    try {
      const fits = this.size <= this.maxSize;
      this.refusal = fits ? await this.content.write(chunk) : tooLarge(config);
    } catch (error) {
      this.refusal = refusalFor(error, this.log);
    }
  }

  finish(receipt?: Receipt): Promise<Verdict> {
    return this.decide(
      async () => this.refusal ?? (await this.content.end()) ?? this.commit(receipt),
    );
  }

  /** For a dry run that has only an envelope: sets `planned`, with no check of the content. */
  finishWithoutContent(): Promise<Verdict> {
    return this.decide(async () => {
      const { content, recipients, checks, log } = this;
      await content.writer.write(Buffer.from("\r\n"));
      const message = this.describe({ field: "", junk: false });
      const plain = { message, body: await content.writer.finish() };
      const { router } = this.dependencies;
      const entry = await this.filter(
        await applyActions(router, plain, recipients, checks.actions, log),
      );
      if (!("code" in entry)) this.planned = entry;
      return verdict(250, "2.0.0", "OK", "accepted");
    });
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.forgetActions();
    await this.checks.reset(this.mail);
    if (this.checks.peer.role === "drop") await this.checks.close();
    await this.content.writer[Symbol.asyncDispose]();
    await this.revised?.writer[Symbol.asyncDispose]();
  }

  private get maxSize(): number {
    const allowance = this.origin.reinjected ? FILTER_GROWTH : 0;
    return this.dependencies.config().smtp.max_message_size + allowance;
  }

  private async decide(step: () => Promise<Verdict>, to?: string): Promise<Verdict> {
    const forgetActions = this.checks.mark();
    const decided = await step().catch((error: unknown) => refusalFor(error, this.log));
    const decision = this.dependencies.config().queue.soft_bounce ? soften(decided) : decided;
    if (!isSuccess(decision)) {
      forgetActions();
      const reason = { reply: formatVerdict(decision), rule: decision.rule };
      this.log.info(
        {
          helo: this.origin.helo,
          from: this.sender,
          to,
          message_id: this.content.messageId,
          ...reason,
        },
        "refused",
      );
    }
    return decision;
  }

  private async checkSender(): Promise<Verdict> {
    const { store, router } = this.dependencies;
    const config = this.dependencies.config();
    const { sender, declaredSize = 0 } = this.request;
    const { account } = this.origin;

    if (declaredSize > this.maxSize) return tooLarge(config);
    if (account && sender && !(await router.owns(account, sender))) {
      const text = `Sender <${this.sender}> is not owned by ${account.name}`;
      return verdict(553, "5.7.1", text, "sender ownership");
    }
    if ((await store.freeSpace()) < config.store.min_free_space + declaredSize) {
      return noSpace(config.locate("store", "min_free_space"));
    }
    if (sender && !this.origin.reinjected) {
      this.sender = formatAddress(await router.rewriter.canonical(sender, "sender"));
    }
    const refusal = await this.checks.ask((checker) => checker.mail?.(this.mail));
    return refusal ?? verdict(250, "2.1.0", "Sender OK", "sender");
  }

  private async checkRecipient(address: Address, dsn: RecipientDsn): Promise<Verdict> {
    const { router } = this.dependencies;
    const config = this.dependencies.config();

    // A dropped file cannot come back with the rest, as an SMTP client does.
    if (this.accepted.length >= config.smtp.max_recipients && this.origin.uid === undefined) {
      return verdict(452, "4.5.3", "Too many recipients", config.locate("smtp", "max_recipients"));
    }
    const early = await this.checks.ask((checker) => checker.beforeRcpt?.(this.mail, address));
    if (early) return early;
    if (!isOurs(this.origin) && (await router.classOf(address)) === "other") {
      return verdict(554, "5.7.1", "Relay access denied", config.locate("domains"));
    }
    if (this.origin.byLmtp && !router.isHosted(address)) {
      return verdict(554, "5.7.1", "Relay access denied", config.locate("listen", "lmtp"));
    }
    const meant = await followReturnAddress(config, address, this.dependencies.now());
    if ("refusal" in meant) return meant.refusal;
    const expansion = await router.expand(meant);
    if ("refusal" in expansion) return expansion.refusal;
    if (!isOurs(this.origin) && (await router.passesOnRouting(address, expansion.addresses))) {
      return verdict(554, "5.7.1", "Relay access denied", "sender-specified routing");
    }
    // What lies in the drop folder was accepted when `sendmail` returned.
    if (this.origin.uid === undefined) {
      const { declaredSize } = this.request;
      const full = await refuseIfFull(this.dependencies, expansion.addresses, declaredSize);
      if (full) return full;
    }
    const refusal = await this.checks.ask((checker) => checker.rcpt?.(this.mail, address));
    if (refusal) return refusal;

    const ownSender = isOurs(this.origin) ? this.sender : undefined;
    await this.recipients.add(address, expansion.addresses, dsn, ownSender);
    this.accepted.push(formatAddress(address));
    return verdict(250, "2.1.5", "Recipient OK", "recipient");
  }

  private async reviewHeader(original: readonly HeaderField[]): Promise<HeaderField[] | Verdict> {
    const { config, router, now } = this.dependencies;
    const { hostname } = config();
    const { account } = this.origin;
    const loop = findLoop(original, this.recipients.all);
    if (loop) return loop;

    this.returned = readReturned(original, this.origin, config());
    if (this.returned) return this.returned.fields;
    // Final delivery writes the one true Return-Path (RFC 5321 §4.4).
    const given = original.filter((field) => field.name !== "return-path" && !isFilterNote(field));
    // The server in front may share our name, and has itself removed the results that were forged.
    if (this.origin.byLmtp) return given;
    const isForged = (field: HeaderField): boolean =>
      claimsToBeOurs(field, hostname) || (isRatingField(field) && !this.origin.trusted);
    const fields = given.filter((field) => !isForged(field));
    if (!isOurs(this.origin)) return fields;

    const author = this.sender || (account?.name ?? `MAILER-DAEMON@${hostname}`);
    const completed = completeSubmission(fields, { author, hostname, now: now() });
    const refusal = account && (await checkAuthors(completed, account, router));
    return refusal ?? router.rewriter.canonicalHeader(completed);
  }

  private async commit(receipt?: Receipt): Promise<Verdict> {
    let body = await this.content.writer.finish();
    const findings = await this.checkAuthenticity(body);
    if ("refusal" in findings) return findings.refusal;
    const { checks, recipients, log } = this;
    const first = body;
    const arrived = {
      fields: this.content.fields,
      size: body.size,
      authentication: findings.field,
      body: () => this.streamBody(first),
    };
    const reviewed = await checks.end(this.mail, arrived);
    if ("code" in reviewed) return reviewed;
    if (reviewed !== arrived) {
      const fresh = this.dependencies.store.bodies.createWriter();
      this.revised = new Content(fresh, async (fields) => [...fields]);
      const objection = await storeRevised(this.revised, reviewed);
      if (objection) return objection;
      body = await fresh.finish();
    }
    const { writer } = this.revised ?? this.content;

    const { router } = this.dependencies;
    const plain = withNote({ message: this.describe(findings), body }, this.returned);
    const routed = await applyActions(router, plain, recipients, checks.actions, log);
    const { fields } = reviewed;
    const { results } = findings;
    const rated = await rateEntry(this.dependencies, routed, { fields, results, checks, log });
    const entry = await this.filter(rated);
    if ("code" in entry) return entry;
    if (checks.peer.dryRun) {
      this.planned = entry;
      return verdict(250, "2.0.0", "OK", "accepted");
    }
    const facts = {
      helo: this.origin.helo,
      to: this.accepted,
      message_id: this.content.messageId,
      authentication: summarizeResults(findings.field),
    };
    const refusal = await commitBodies([writer], () =>
      acceptEntry(
        this.dependencies,
        withReportReader(this.dependencies.config(), { ...entry, receipt }),
        this.log,
        facts,
      ),
    );
    // No commit names a refused body, so its file need not wait for the sweep.
    if (refusal) writer.mayBeCommitted = false;
    else if (this.origin.account && this.request.sender) {
      this.dependencies.junk.noteSent(this.origin.account.name, this.accepted, fields);
    }
    return refusal ?? verdict(250, "2.0.0", `OK: queued as ${this.queueId}`, "accepted");
  }

  /** A verdict if the filter before the queue has taken or refused the message. */
  private async filter(entry: NewEntry): Promise<NewEntry | Verdict> {
    const { reinjected, byLmtp, uid } = this.origin;
    if (reinjected || byLmtp || uid !== undefined) return entry;
    const config = this.dependencies.config();
    const { bodies } = this.dependencies.store;
    const rest = await filterBeforeQueue(config, bodies, entry, this.log, this.checks.peer.dryRun);
    return "code" in rest ? rest : filterAfterQueue(config, rest);
  }

  private streamBody(stored: NewBody): AsyncIterable<Buffer> {
    return this.dependencies.store.bodies.stream(stored, this.content.headerSize + "\r\n".length);
  }

  private async checkAuthenticity(stored: NewBody): Promise<Findings | { refusal: Verdict }> {
    if (isOurs(this.origin) || this.origin.byLmtp) return { field: "", junk: false };
    const { resolver, config, now } = this.dependencies;
    const { ip, helo } = this.origin;
    const fields = this.content.originalFields;
    const body = this.streamBody(stored);
    const { checkAuthenticity } = await import("../authenticity/inbound.ts");
    const isCounted = config().reports.send_dmarc && !this.checks.peer.dryRun;
    const observe = (results: Results): void => countForDmarc(this.dependencies.tally, ip, results);
    return checkAuthenticity(
      { ip, helo, sender: this.request.sender, fields, body },
      {
        resolver,
        hostname: config().hostname,
        now: now(),
        observe: isCounted ? observe : undefined,
      },
    );
  }

  private describe({ field, junk }: Findings): QueuedMessage {
    const { origin, queueId, sender, accepted } = this;
    const now = this.dependencies.now();
    const { hostname } = this.dependencies.config();
    const smtpUtf8 = this.request.smtpUtf8 || ![sender, ...accepted].every(isAscii);
    const recipient = accepted.length === 1 ? accepted.find(isAscii) : undefined;
    return {
      id: queueId,
      sender,
      arrivedAt: now,
      trace: field + receivedField({ origin, hostname, queueId, smtpUtf8, recipient, now }),
      smtpUtf8,
      eightBitHeader: (this.revised ?? this.content).eightBitHeader,
      eightBit: (this.revised ?? this.content).eightBit,
      vouched: isOurs(origin),
      junk,
      client: origin.forwarded ?? {
        ip: origin.ip,
        helo: origin.helo,
        protocol: protocolName({ origin, smtpUtf8 }),
        user: origin.account?.name,
      },
      dsn: this.request.dsn,
      tls: tlsWish(this.request, this.content.fields),
      verp: this.request.verp,
    };
  }
}
