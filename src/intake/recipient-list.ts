import { type Address, addressKey, formatAddress } from "../message/address.ts";
import { encodeOriginalRecipient, type RecipientDsn } from "../message/dsn-parameters.ts";
import type { Verdict } from "../message/verdict.ts";
import { destinationOf, type Target } from "../routing/route.ts";
import { type Router, retryTransport } from "../routing/router.ts";
import type { QueuedRecipient } from "../store/queue/entries.ts";

/** The final recipients of one message. However many names lead to one, it gets one copy. */
export class RecipientList {
  private readonly byTarget = new Map<string, QueuedRecipient>();
  private readonly additions: Parameters<RecipientList["add"]>[] = [];

  constructor(private readonly router: Router) {}

  get all(): QueuedRecipient[] {
    return [...this.byTarget.values()];
  }

  /** Made anew, since a target that a removed name leads to may be another name's too. */
  async without(removed: readonly Address[]): Promise<RecipientList> {
    const keys = new Set(removed.map(addressKey));
    const list = new RecipientList(this.router);
    for (const addition of this.additions) {
      if (!keys.has(addressKey(addition[0]))) await list.add(...addition);
    }
    return list;
  }

  /** For a recipient whose aliases cannot be followed now. The queue tries again. */
  addUnexpanded(given: Address, refusal: Verdict): void {
    const address = formatAddress(given);
    const destination = destinationOf(retryTransport(refusal));
    const details = { original: address, dsn: {}, attempts: 0, requeued: true, unexpanded: true };
    if (this.byTarget.has(address)) return;
    this.byTarget.set(address, { position: this.byTarget.size, address, destination, ...details });
  }

  /**
   * Adds all of `targets`, which `given` expanded to, or none if it throws. `sender` is as for
   * `Router.route`.
   */
  async add(
    given: Address,
    targets: readonly Target[],
    dsn: RecipientDsn,
    sender?: string,
  ): Promise<void> {
    const original = formatAddress(given);
    const routed: { key: string; address: string; destination: string }[] = [];
    for (const target of targets) {
      const route = await this.router.route(target, sender);
      const account =
        route.transport === "mailbox" ? await this.router.findAccount(target) : undefined;
      // Elsewhere, letter case may matter (RFC 5321 §2.4).
      const address = formatAddress(target);
      const destination = destinationOf(route);
      routed.push({ key: account?.name ?? `${address} ${destination}`, address, destination });
    }

    this.additions.push([given, targets, dsn, sender]);
    // RFC 3461 §5.2.7: reports from further on must still name the address that the sender used.
    const isRewritten = targets.some((target) => addressKey(target) !== addressKey(given));
    const originalRecipient =
      dsn.originalRecipient ?? (isRewritten ? encodeOriginalRecipient(original) : undefined);
    for (const { key, address, destination } of routed) {
      if (this.byTarget.has(key)) continue;
      const position = this.byTarget.size;
      const details = { original, dsn: { ...dsn, originalRecipient }, attempts: 0 };
      this.byTarget.set(key, { position, address, destination, ...details });
    }
  }
}
