// A stranger's mail whose From names one of our domains. We know those without the DNS.
import type { Config } from "../config/schema.ts";

function isWithin(domain: string, parent: string): boolean {
  return domain === parent || domain.endsWith(`.${parent}`);
}

export function isOwnDomain({ domains, hostname }: Config, domain: string): boolean {
  return [...domains, hostname].some((own) => isWithin(domain, own));
}
