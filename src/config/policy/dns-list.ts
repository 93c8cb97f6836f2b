// `zone`, `zone=127.0.0.[2..11;20]`, and for screening either with `*weight`.
import { normalizeDomain } from "../../message/address.ts";

type Range = readonly [low: number, high: number];

export interface DnsList {
  readonly zone: string;
  /** The zone without the subscriber's key that may stand before it. For replies and logs. */
  readonly name: string;
  /** For each of the four parts of an answer, the values that count. Absent: any answer. */
  readonly filter?: readonly (readonly Range[])[];
}

export interface WeightedDnsList extends DnsList {
  /** Negative for a list of good clients. */
  readonly weight: number;
}

const PART = String.raw`(\d{1,3}|\[\d{1,3}(?:\.\.\d{1,3})?(?:;\d{1,3}(?:\.\.\d{1,3})?)*\])`;
const FILTER = new RegExp(`^${[PART, PART, PART, PART].join("\\.")}$`);

function parseRanges(part: string): Range[] {
  const ranges = part.replace(/[[\]]/g, "").split(";");
  return ranges.map((range) => {
    const [low = 0, high = low] = range.split("..").map(Number);
    return [low, high];
  });
}

export function parseDnsList(text: string): DnsList | undefined {
  const [, written = "", pattern] = /^([^=]*)(?:=(.*))?$/s.exec(text) ?? [];
  const zone = normalizeDomain(written);
  if (!zone) return undefined;
  const name = zone.replace(/^[a-z\d]{20,}\./, "");
  if (pattern === undefined) return { zone, name };
  const filter = FILTER.exec(pattern)?.slice(1).map(parseRanges);
  const isValid = filter?.flat().every(([low, high]) => low <= high && high <= 255);
  return isValid ? { zone, name, filter } : undefined;
}

export function parseWeightedDnsList(text: string): WeightedDnsList | undefined {
  const [, written = "", weight = "1"] = /^([^*]*)(?:\*(-?\d{1,4}))?$/.exec(text) ?? [];
  const list = parseDnsList(written);
  return list && { ...list, weight: Number(weight) };
}
