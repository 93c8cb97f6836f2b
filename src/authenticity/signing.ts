// Signs outgoing mail with the DKIM keys of its author's domain.

import type { Config } from "../config/schema.ts";
import { authorsOf } from "../message/address-list.ts";
import { type HeaderField, splitMessage } from "../message/header.ts";
import type { StoreOperations } from "../store/key-value-store.ts";
import { type DkimKey, readDkimKeys, signingDomains } from "./dkim-keys.ts";
import { signingGeneration } from "./dkim-rotation.ts";

/** The signing domain that an author's is, or else the nearest that it is a subdomain of. */
function signingDomain(fields: readonly HeaderField[], config: Config): string | undefined {
  const domains = signingDomains(config);
  for (const author of authorsOf(fields)) {
    const labels = author.domain.split(".");
    const parents = labels.map((_, index) => labels.slice(index).join("."));
    const hosted = parents.find((domain) => domains.includes(domain));
    if (hosted) return hosted;
  }
  return undefined;
}

export class Signer {
  /** A reload brings a new config, and so the key files are read again. */
  private loaded?: { readonly config: Config; readonly keys: Map<string, DkimKey[]> };

  constructor(private readonly store: StoreOperations) {}

  /**
   * The fields to put in front of `content`, which has CRLF line ends. Empty only if no author is
   * of a hosted domain: every failure throws.
   */
  async sign(config: Config, content: AsyncGenerator<Buffer>, now: number): Promise<string> {
    try {
      const { fields, body } = await splitMessage(content);
      const domain = signingDomain(fields, config);
      if (!domain) return "";
      const keys = await this.keysOf(config, domain);
      const { hashBody, signatureField } = await import("./signing-fields.ts");
      const bodyHash = await hashBody(body);
      const signatures = keys.map((key) => signatureField(key, fields, bodyHash, now));
      return (await Promise.all(signatures)).join("");
    } finally {
      await content.return(undefined);
    }
  }

  private async keysOf(config: Config, domain: string): Promise<DkimKey[]> {
    if (this.loaded?.config !== config) this.loaded = { config, keys: new Map() };
    const known = this.loaded.keys;
    const generation = await signingGeneration(this.store, domain);
    const name = `${generation} ${domain}`;
    const keys = known.get(name) ?? (await readDkimKeys(config, domain, generation));
    known.set(name, keys);
    return keys;
  }
}
