import { dirname, join } from "node:path";
import { carryKeys } from "../opendkim/keys.ts";
import { findOpenDkim } from "../opendkim/read.ts";
import { carryListeners } from "../settings/listeners.ts";
import type { Plan } from "../settings/plan.ts";
import { remarkOnRest } from "../settings/rules.ts";
import { carryDomains } from "./domains.ts";
import { carryFilters, carryMilters } from "./filters.ts";
import { carryLimits } from "./limits.ts";
import { excludesTls12, findEntrances } from "./listeners.ts";
import { Parameters } from "./main-cf.ts";
import { readServices } from "./master-cf.ts";
import { OWN_DAEMONS, REMARKS } from "./remarks.ts";
import { carryRestrictions } from "./restrictions.ts";
import { carryRouting } from "./routing.ts";
import type { Postfix } from "./source.ts";
import { carryTls } from "./tls.ts";
import { carryTransports } from "./transports.ts";
import { carryTrust } from "./trust.ts";

export interface PostfixOptions {
  /** Hosted domains, beside those that can be found. */
  readonly domains: readonly string[];
  /** OpenDKIM's config. Absent: it is sought beside Postfix's folder. */
  readonly opendkim?: string;
}

/** Names that Postfix itself reads, so that they mean something wherever else they are named. */
const POSTFIX_NAMES =
  /^(?:smtpd?|lmtp|virtual|local|relay|mailbox|postscreen|default|fallback|milter|sender|recipient)_|bcc/;

function accountForRest({ plan, main, services }: Postfix): void {
  for (const service of services.filter((one) => !plan.has(one))) {
    if (OWN_DAEMONS.test(service.value))
      plan.say(service, "not-needed", "Its work is now internal.");
    else
      plan.say(
        service,
        "unsupported",
        "Pillarbox starts no services. If you need it, run it as a daemon.",
      );
  }
  for (const own of [main, ...services.map(({ parameters }) => parameters)]) {
    for (const setting of own.settings.filter((one) => !plan.has(one))) {
      const { name, value } = setting;
      const counts = own.get(name);
      const isLocalName = main.referred.has(name) && !POSTFIX_NAMES.test(name);
      if (counts !== setting)
        plan.say(setting, "not-needed", `It is set again at ${counts.place}.`);
      else if (isLocalName)
        plan.say(setting, "not-needed", "Its value stands wherever it was named.");
      else if (/^(?:smtp|lmtp)_tls_\w*protocols$/.test(name)) {
        if (excludesTls12(value)) plan.block(setting, "Outgoing mail may use TLS 1.2.");
        else plan.say(setting, "not-needed", "Only TLS 1.2 and 1.3 are spoken.");
      }
    }
    remarkOnRest(plan, own.settings, REMARKS);
  }
}

export async function planPostfix(
  plan: Plan,
  folder: string,
  options: PostfixOptions,
): Promise<void> {
  const main = await Parameters.read(folder);
  const services = await readServices(main);
  const listeners = findEntrances(plan, main, services);
  const entrances = listeners.filter(({ kind }) => kind !== "reinject");
  const hasFilter = entrances.some(
    ({ parameters: own }) => own.text("content_filter") || own.text("smtpd_proxy_filter"),
  );
  for (const { from, parameters } of listeners.filter(({ kind }) => kind === "reinject")) {
    if (!hasFilter) {
      plan.block(
        from,
        "It looks like a filter's way back, which relays for loopback, but there is no filter.",
      );
    }
    for (const option of parameters.settings.filter(({ name }) => name !== "smtpd_milters")) {
      plan.say(option, "not-needed", "Mail from the filter is not checked again.");
    }
  }
  const postfix = { plan, main, services, entrances };

  const local = await carryDomains(postfix, options.domains);
  carryListeners(plan, hasFilter ? listeners : entrances);
  await carryTls(postfix);
  await carryTrust(postfix);
  carryRestrictions(postfix);
  await carryRouting(postfix, local);
  await carryTransports(postfix);
  carryFilters(postfix);
  await carryLimits(postfix);
  const beside = ["opendkim.conf", "opendkim/opendkim.conf"].map((name) =>
    join(dirname(folder), name),
  );
  const dkim = await findOpenDkim(options.opendkim, beside);
  const isInUse = carryMilters(postfix, dkim);
  if (dkim && (isInUse || options.opendkim)) await carryKeys(plan, dkim);
  accountForRest(postfix);
}
