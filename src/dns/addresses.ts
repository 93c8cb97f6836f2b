import { lookup } from "node:dns/promises";
import { errorCode, errorText } from "../log/logger.ts";
import { DnsError, type Resolver } from "./resolver.ts";

export interface HostAddresses {
  readonly ipv4: string[];
  readonly ipv6: string[];
}

/** Throws a DnsError if none was found and a lookup failed. So an empty result is final. */
export async function resolveAddresses(resolver: Resolver, name: string): Promise<HostAddresses> {
  const answers = await Promise.allSettled([
    resolver.resolve(name, "A"),
    resolver.resolve(name, "AAAA"),
  ]);
  const [ipv4 = [], ipv6 = []] = answers.map((answer) =>
    answer.status === "fulfilled" ? answer.value.records : [],
  );
  const failed = answers.find((answer) => answer.status === "rejected");
  if (failed && ipv4.length + ipv6.length === 0) throw failed.reason;
  return { ipv4, ipv6 };
}

/** As other programs on this machine find a name, /etc/hosts included. Throws if there is none. */
export async function systemAddresses(name: string): Promise<HostAddresses> {
  const found = await lookup(name, { all: true }).catch((error: unknown) => {
    throw new DnsError(`Lookup of ${name} failed: ${errorCode(error) ?? errorText(error)}`);
  });
  const of = (wanted: number): string[] =>
    found.filter(({ family }) => family === wanted).map(({ address }) => address);
  return { ipv4: of(4), ipv6: of(6) };
}
