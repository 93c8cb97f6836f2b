// A message's entry in the search index: a Bloom filter of the runs of four characters in its words.
// A text can hold a string only if it holds each of the string's runs, so the filter can say "no"
// for certain, and "yes" never. What is stored depends on every constant here: after a change to
// one, the store's format version must rise.

import type { Place } from "./text.ts";

/** With these two, about one in 18 of the runs that a message lacks seems to be there. */
const BITS_PER_RUN = 6;
const PROBES_PER_RUN = 4;
const MIN_BYTES = 16;
/** A message with more has no signature, and is read by each search. */
const MAX_RUNS = 1 << 18;
/** Of a string that is looked for. More would rule out next to nothing. */
const MAX_RUNS_PROBED = 12;
/** From here on come Chinese and Japanese, where two characters make a word, and so a run. */
const FIRST_IDEOGRAPH = 0x2e80;
const SPACE = 0x20;
const SALTS: Record<Place, number> = { header: 0x1b873593, body: 0x2c1b3c6d };

function mix(value: number): number {
  const once = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  const twice = Math.imul(once ^ (once >>> 13), 0xc2b2ae35);
  return twice ^ (twice >>> 16);
}

/** Probe `p` means bit `p & 7` of the byte at `p >>> 3`, modulo the length of the signature. */
function probeOf(run: number, index: number): number {
  return mix(run + Math.imul(index, 0x9e3779b9)) >>> 1;
}

/** The hashes of the runs in some texts, each once. A Set would take several times as long. */
export class RunSet {
  /** Open addressing; 0 marks a free slot. */
  private slots = new Int32Array(4096);
  private readonly runs: number[] = [];

  get isFull(): boolean {
    return this.runs.length >= MAX_RUNS;
  }

  /** `text` has been through `fold`. */
  addText(text: string, place: Place): void {
    const salt = SALTS[place];
    // The last two characters, and the two before them.
    let newer = 0;
    let older = 0;
    let wordLength = 0;
    for (let at = 0; at < text.length; at++) {
      const code = text.charCodeAt(at);
      wordLength = code > SPACE ? wordLength + 1 : 0;
      older = (older << 16) | (newer >>> 16);
      newer = (newer << 16) | code;
      const isPair = code >= FIRST_IDEOGRAPH && newer >>> 16 >= FIRST_IDEOGRAPH;
      if (isPair) this.add(mix(newer ^ salt));
      else if (wordLength >= 4) this.add(mix(newer ^ mix(older ^ salt)));
    }
  }

  toSignature(): Uint8Array | null {
    if (this.isFull) return null;
    const size = Math.max(MIN_BYTES, Math.ceil((this.runs.length * BITS_PER_RUN) / 8));
    const signature = new Uint8Array(size);
    for (const run of this.runs) {
      for (let index = 0; index < PROBES_PER_RUN; index++) {
        const probe = probeOf(run, index);
        const at = (probe >>> 3) % size;
        signature[at] = (signature[at] as number) | (1 << (probe & 7));
      }
    }
    return signature;
  }

  /** Bits that are set in the signature of any text that holds all of these runs. */
  toProbes(): number[] {
    const step = Math.ceil(this.runs.length / MAX_RUNS_PROBED);
    const spread = this.runs.filter((_, index) => index % step === 0);
    // One probe of each run comes first, since a message may lack just one of them.
    return Array.from({ length: PROBES_PER_RUN }, (_, index) =>
      spread.map((run) => probeOf(run, index)),
    ).flat();
  }

  private add(hash: number): void {
    const run = hash || 1;
    if (this.isFull || !this.place(run)) return;
    this.runs.push(run);
    if (this.runs.length * 2 < this.slots.length) return;
    this.slots = new Int32Array(this.slots.length * 4);
    for (const each of this.runs) this.place(each);
  }

  /** False if it was there already. */
  private place(run: number): boolean {
    const mask = this.slots.length - 1;
    let slot = run & mask;
    for (; this.slots[slot] !== 0; slot = (slot + 1) & mask) {
      if (this.slots[slot] === run) return false;
    }
    this.slots[slot] = run;
    return true;
  }
}

/** Empty if the string has no run, so that the index cannot help. */
export function findProbes(needle: string, place: Place): number[] {
  const runs = new RunSet();
  runs.addText(needle, place);
  return runs.toProbes();
}
