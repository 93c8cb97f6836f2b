// Counts a stranger's message for the DMARC report of each domain that asks for one.
import type { Results } from "../authenticity/results.ts";
import { tagValue } from "../authenticity/tags.ts";
import type { Tally } from "../store/recorders.ts";
import type { DmarcMessageRow } from "./rows.ts";

const MAX_RECORD_LENGTH = 1000;
const MAX_SIGNATURES = 5;

export function countForDmarc(tally: Tally, ip: string, { spf, dkim, dmarc }: Results): void {
  for (const { result, domain: headerFrom = "", policy, action, basis } of dmarc) {
    // A message that is put off will come again.
    const isPutOff = result === "temperror" && action === "reject";
    if (!basis || isPutOff || !tagValue(basis.record, "rua")) continue;
    const row: DmarcMessageRow = {
      record: basis.record.replace(/;\s*ru[af]\s*=[^;]*/gi, "").slice(0, MAX_RECORD_LENGTH),
      organization: basis.organization,
      ip,
      headerFrom,
      disposition: action,
      sampledOut: result !== "pass" && action !== policy,
      aligned: basis.aligned,
      spf: {
        domain: spf.domain ?? "",
        scope: spf.identity === "helo" ? "helo" : "mfrom",
        result: spf.result,
      },
      dkim: dkim
        .flatMap(({ domain, selector = "", result }) =>
          domain ? { domain, selector, result } : [],
        )
        .slice(0, MAX_SIGNATURES),
    };
    tally.count("dmarc", basis.domain, row);
  }
}
