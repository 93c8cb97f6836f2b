// Scores a stranger's message: once for its origin, and again for each user who has taught it.

import type { Results } from "../authenticity/results.ts";
import { BoundedMap } from "../base/bounded-map.ts";
import { errorText } from "../base/errors.ts";
import { TimeSlice } from "../base/time-slice.ts";
import { parseAddressKey } from "../message/address.ts";
import { DAY_MS } from "../message/dates.ts";
import { type HeaderField, isAutoSubmitted } from "../message/header.ts";
import type { NewBody } from "../store/bodies/rows.ts";
import type { JunkRating } from "../store/queue/entries.ts";
import type { Foundation } from "../store/store.ts";
import { bayesPoints, MIN_LESSONS, readStoredTokens } from "./bayes.ts";
import {
  authenticityReasons,
  CORRESPONDENT,
  listReasons,
  provenAuthor,
  type Reason,
  rate,
} from "./rating.ts";

/** Of one message. For those past it, the learned filter abstains. */
const MAX_TRAINED_RECIPIENTS = 100;
/** Writing to the same person again is noted once a day, which spares the disk. */
const NOTE_AGAIN_MS = DAY_MS;
const MAX_NOTED = 10_000;

interface Candidate {
  readonly fields: readonly HeaderField[];
  readonly body: NewBody;
  readonly results: Results;
  /** The sum of the weights of the DNS lists that have the client. */
  readonly listWeight: number;
  /** The names of the accounts that get it. */
  findAccounts(): Promise<string[]>;
}

interface Ratings {
  readonly general: JunkRating;
  /** By account, for those who have one of their own. */
  readonly personal: Record<string, JunkRating>;
}

export class JunkFilter {
  private trained?: ReadonlySet<string>;
  private changes = 0;
  private readonly notedAt = new BoundedMap<string, number>(MAX_NOTED);

  constructor(private readonly dependencies: Foundation) {
    dependencies.store.events.subscribe("junk-filters", () => {
      this.trained = undefined;
      this.changes++;
    });
  }

  /** Changes nothing, so a dry run may call it. */
  async rate(candidate: Candidate): Promise<Ratings> {
    const { store } = this.dependencies;
    const config = this.dependencies.config();
    const { fields, body, results, listWeight } = candidate;
    const reasons = [...authenticityReasons(results), ...listReasons(listWeight, config)];
    const general = rate(reasons, config.junk.threshold);
    const personal: Record<string, JunkRating> = {};
    // Neither a good learned score nor a known correspondent outweighs it.
    if (results.forgesOwnDomain) return { general, personal };

    const trained = await this.trainedAccounts();
    if (trained.size === 0 && general.score === 0) return { general, personal };
    const names = await candidate.findAccounts();
    const learners = new Set(
      names.filter((name) => trained.has(name)).slice(0, MAX_TRAINED_RECIPIENTS),
    );
    if (learners.size === 0 && general.score === 0) return { general, personal };
    const author = provenAuthor(fields, results);
    const accounts = names
      .map((name) => ({ name, wantsTokens: learners.has(name) }))
      .filter(({ wantsTokens }) => wantsTokens || author !== undefined);
    if (accounts.length === 0) return { general, personal };

    const tokens = learners.size > 0 ? await readStoredTokens(store.bodies, body) : [];
    const evidence = await store.read("readJunkEvidence", { accounts, tokens, author });
    const slice = new TimeSlice();
    for (const [index, { name }] of accounts.entries()) {
      if (slice.isOver) await slice.pass();
      const { isCorrespondent, knowledge } = evidence[index] ?? {};
      if (isCorrespondent) personal[name] = CORRESPONDENT;
      if (!knowledge) continue;
      const learned: Reason = ["bayes", bayesPoints(knowledge)];
      personal[name] = rate([...reasons, learned], config.junk.threshold);
    }
    return { general, personal };
  }

  /** Notes whom a user wrote to. Nobody waits for it, and it never throws. */
  noteSent(account: string, recipients: readonly string[], fields: readonly HeaderField[]): void {
    const { config, store, log, now } = this.dependencies;
    // A mail program's automatic answer goes to senders of junk too (RFC 3834 §5).
    if (!config().junk.enabled || isAutoSubmitted(fields)) return;
    const isDue = (address: string): boolean =>
      now() - (this.notedAt.get(`${account} ${address}`) ?? 0) >= NOTE_AGAIN_MS;
    const addresses = recipients.flatMap((text) => parseAddressKey(text) ?? []).filter(isDue);
    if (addresses.length === 0) return;

    for (const address of addresses) this.notedAt.set(`${account} ${address}`, now());
    store.write("noteCorrespondents", { account, addresses }).catch((error: unknown) => {
      this.notedAt.clear();
      log.error({ error: errorText(error) }, "the store failed");
    });
  }

  private async trainedAccounts(): Promise<ReadonlySet<string>> {
    if (this.trained) return this.trained;
    const { changes } = this;
    const names = new Set(await this.dependencies.store.read("listTrainedAccounts", MIN_LESSONS));
    if (changes === this.changes) this.trained = names;
    return names;
  }
}
