// What the reports of others say: who sends as our domains, and what fails.
// The names here are those of `report summary --json`. All text in it came from strangers.
import type { ReceivedReport } from "../store/reports.ts";
import type { DmarcLine, TlsDetails } from "./parse.ts";

export interface Source {
  readonly ip: string;
  /** The domain in From. */
  readonly from: string;
  /** The domains for which its DKIM or SPF passed, aligned or not. */
  readonly via: readonly string[];
  readonly messages: number;
  /** With neither DKIM nor SPF aligned. */
  readonly failed: number;
  readonly dkim_aligned: number;
  readonly spf_aligned: number;
  readonly quarantined: number;
  readonly rejected: number;
}

export interface DomainSummary {
  readonly domain: string;
  readonly reporters: readonly string[];
  readonly dmarc: {
    readonly reports: number;
    readonly messages: number;
    readonly failed: number;
    /** Those with the most failures first. */
    readonly sources: readonly Source[];
  };
  readonly tls: TlsDetails & { readonly reports: number };
}

function sum<Item>(items: readonly Item[], amount: (item: Item) => number): number {
  return items.reduce((total, item) => total + amount(item), 0);
}

function groups<Item>(items: readonly Item[], key: (item: Item) => string): [Item, ...Item[]][] {
  return [...Map.groupBy(items, key).values()] as [Item, ...Item[]][];
}

function toSource(lines: [DmarcLine, ...DmarcLine[]], most?: number): Source {
  const where = (holds: (line: DmarcLine) => boolean): number =>
    sum(lines.filter(holds), ({ count }) => count);
  return {
    ip: lines[0].ip,
    from: lines[0].from,
    via: [...new Set(lines.flatMap(({ via }) => via))].sort().slice(0, most),
    messages: where(() => true),
    failed: where(({ dkim, spf }) => !dkim && !spf),
    dkim_aligned: where(({ dkim }) => dkim),
    spf_aligned: where(({ spf }) => spf),
    quarantined: where(({ disposition }) => disposition === "quarantine"),
    rejected: where(({ disposition }) => disposition === "reject"),
  };
}

function summarizeDomain(
  reports: [ReceivedReport, ...ReceivedReport[]],
  most?: number,
): DomainSummary {
  const detailsOf = <Details>(wanted: string): Details[] =>
    reports.filter(({ kind }) => kind === wanted).map(({ details }) => JSON.parse(details));
  const [dmarc, tls] = [detailsOf<DmarcLine[]>("dmarc"), detailsOf<TlsDetails>("tls")];
  const sources = groups(dmarc.flat(), ({ ip, from }) => `${ip} ${from}`).map((lines) =>
    toSource(lines, most),
  );
  const failures = groups(
    tls.flatMap((one) => one.failures),
    ({ type, mx }) => `${mx} ${type}`,
  );
  return {
    domain: reports[0].domain,
    reporters: [...new Set(reports.map(({ reporter }) => reporter))].sort().slice(0, most),
    dmarc: {
      reports: dmarc.length,
      messages: sum(sources, ({ messages }) => messages),
      failed: sum(sources, ({ failed }) => failed),
      sources: sources
        .sort((one, other) => other.failed - one.failed || other.messages - one.messages)
        .slice(0, most),
    },
    tls: {
      reports: tls.length,
      successful: sum(tls, ({ successful }) => successful),
      failed: sum(tls, ({ failed }) => failed),
      failures: failures
        .map((alike) => ({ ...alike[0], count: sum(alike, ({ count }) => count) }))
        .sort((one, other) => other.count - one.count)
        .slice(0, most),
    },
  };
}

/** Domains come before subdomains, of which a stranger can make up any number. */
export function summarize(reports: readonly ReceivedReport[], most?: number): DomainSummary[] {
  const depth = (domain: string): number => domain.split(".").length;
  return groups(reports, ({ domain }) => domain)
    .sort(
      ([one], [other]) =>
        depth(one.domain) - depth(other.domain) || one.domain.localeCompare(other.domain),
    )
    .slice(0, most)
    .map((alike) => summarizeDomain(alike, most));
}
