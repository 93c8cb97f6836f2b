// What the server has promised about each numbered message, and so where it may be found.

/** A step that was cut off leaves two stages possible. One that was acknowledged leaves one. */
type Stage = "unsent" | "arrived" | "moved" | "expunged" | "cleared";

export const PLACES = {
  inbox: { user: "alice@example.org", folder: "INBOX" },
  moved: { user: "alice@example.org", folder: "Archive" },
  filed: { user: "alice@example.org", folder: "Filed" },
  bob: { user: "bob@example.org", folder: "INBOX" },
};
export type Place = keyof typeof PLACES;

/** Besides reaching Alice: `queued` owes Bob a notice, and `sieved` is filed and redirected. */
const KINDS = ["plain", "queued", "sieved", "relayed", "appended"] as const;
export type Kind = (typeof KINDS)[number];
export const STEPS = [...KINDS, "moved", "expunged"];

export const kindOf = (id: number) => KINDS[id % KINDS.length];
export const idOf = (text: string) => Number(/^Subject: \w+ (\d+)\r$/m.exec(text)?.[1]);

/** One in seven is large enough to be a file. */
export function contentOf(id: number) {
  const lines = id % 7 === 0 ? 12_000 : 50;
  return `Subject: ${kindOf(id)} ${id}\r\n\r\n${`line of ${id}...\r\n`.repeat(lines)}`;
}

function placesAt(id: number, stage: Stage): Place[] {
  if (stage === "unsent" || stage === "cleared") return [];
  const own = { arrived: ["inbox"], moved: ["moved"], expunged: [] }[stage];
  const others = { queued: ["bob"], sieved: ["bob", "filed"] }[kindOf(id)] ?? [];
  return [...own, ...others].sort();
}

export class BrokenPromise extends Error {}

export class Ledger {
  /** How many steps of each sort were acknowledged, and how many were cut off. */
  readonly counts = Object.fromEntries(
    STEPS.map((step) => [step, { acknowledged: 0, unanswered: 0 }]),
  );
  private readonly stages = new Map<number, Stage[]>();
  private readonly idByUid = new Map<string, number>();
  private readonly uidById = new Map<string, number>();
  private readonly folders = new Map<Place, { validity: number; next: number }>();
  private serial = 0;

  /** `send` is given the new message's number, and returns once the server has acknowledged it. */
  async add(kind: Kind, send: (id: number) => Promise<void>) {
    const id = this.serial++ * KINDS.length + KINDS.indexOf(kind);
    this.stages.set(id, ["unsent", "arrived"]);
    await this.count(kind, () => send(id));
    // Not simply "arrived": another client may have moved it already.
    this.narrow(id, "acknowledged", (stage) => stage !== "unsent");
  }

  /** For a message that a client has just seen in the inbox. */
  async advance(id: number, stage: "moved" | "expunged", step: () => Promise<void>) {
    this.narrow(id, "in the inbox", (possible) => possible === "arrived");
    this.stages.set(id, ["arrived", stage]);
    await this.count(stage, step);
    this.stages.set(id, [stage]);
  }

  noteCleared(id: number) {
    this.stages.set(id, ["cleared"]);
  }

  /** No message enters a folder twice, so there a UID and a number belong together for ever. */
  noteUid(place: Place, uid: number, id: number) {
    const earlierId = this.idByUid.get(`${place} ${uid}`) ?? id;
    if (earlierId !== id) {
      throw new BrokenPromise(`UID ${uid} of ${place} was message ${earlierId}, and is now ${id}`);
    }
    const earlierUid = this.uidById.get(`${place} ${id}`) ?? uid;
    if (earlierUid !== uid) {
      throw new BrokenPromise(`message ${id} got the UIDs ${earlierUid} and ${uid} in ${place}`);
    }
    this.idByUid.set(`${place} ${uid}`, id);
    this.uidById.set(`${place} ${id}`, uid);
  }

  noteFolder(place: Place, validity: number, next: number) {
    const before = this.folders.get(place) ?? { validity, next };
    if (validity !== before.validity) throw new BrokenPromise(`${place} has a new UIDVALIDITY`);
    if (next < before.next) throw new BrokenPromise(`the UIDNEXT of ${place} went back`);
    this.folders.set(place, { validity, next });
  }

  /** Compares with all that a server at rest holds, and with what the next hop has got. */
  settle(found: Map<number, Place[]>, relayed: Set<number>) {
    for (const id of new Set([...this.stages.keys(), ...found.keys()])) {
      const places = (found.get(id) ?? []).sort().join();
      const fits = (stage: Stage) => placesAt(id, stage).join() === places;
      this.narrow(id, `in [${places}]`, fits);
      if (kindOf(id) !== "relayed") continue;
      const wasSent = relayed.has(id);
      const agrees = (stage: Stage) => stage === "cleared" || wasSent === (stage !== "unsent");
      this.narrow(id, wasSent ? "at the next hop" : "not at the next hop", agrees);
    }
  }

  private narrow(id: number, fact: string, fits: (stage: Stage) => boolean) {
    const possible = this.stages.get(id) ?? [];
    const left = possible.filter(fits);
    if (left.length === 0) {
      throw new BrokenPromise(`message ${id} was ${possible.join(" or ")}, but is ${fact}`);
    }
    this.stages.set(id, left);
  }

  private async count(sort: string, step: () => Promise<void>) {
    this.counts[sort].unanswered++;
    await step();
    this.counts[sort].unanswered--;
    this.counts[sort].acknowledged++;
  }
}
