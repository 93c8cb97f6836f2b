// EHLO keywords that the admin hides from a listener's clients, or from some networks.
import { inNetworks } from "../message/ip.ts";
import type { SmtpState } from "./state.ts";

export function isHidden({ dependencies, client }: SmtpState, keyword: string): boolean {
  if (client.hiddenKeywords?.includes(keyword)) return true;
  const { hide_keywords: entries } = dependencies.config().smtp;
  return entries.some(
    ({ network, keywords }) =>
      keywords.includes(keyword) && inNetworks(client.connection.remoteIp, [network]),
  );
}
