import { Resolver as NodeResolver } from "node:dns/promises";
import type { Config } from "../config/schema.ts";
import { errorCode, errorText } from "../log/logger.ts";

export interface Records {
  A: string;
  AAAA: string;
  /** A null MX (RFC 7505) has an empty `exchange`. */
  MX: { readonly priority: number; readonly exchange: string };
  /** The strings of one record. */
  TXT: string[];
  PTR: string;
  SRV: {
    readonly priority: number;
    readonly weight: number;
    readonly port: number;
    readonly name: string;
  };
  NS: string;
}

export interface Answer<Type extends keyof Records> {
  /** False if the name does not exist at all, as opposed to having no records of this type. */
  readonly exists: boolean;
  readonly records: Records[Type][];
}

/** No answer could be had. Always temporary: it says nothing of the name. */
export class DnsError extends Error {}

export interface Resolver {
  resolve<Type extends keyof Records>(name: string, type: Type): Promise<Answer<Type>>;
}

const QUERY_TIMEOUT_MS = 3000;
const TRIES = 2;

function connect(servers: Config["dns"]["servers"]): NodeResolver {
  const client = new NodeResolver({ timeout: QUERY_TIMEOUT_MS, tries: TRIES });
  if (servers?.length) {
    client.setServers(
      servers.map(({ host, port }) =>
        host.includes(":") ? `[${host}]:${port}` : `${host}:${port}`,
      ),
    );
  }
  return client;
}

export function createResolver(config: () => Config): Resolver {
  let current: { settings: Config["dns"]; client: NodeResolver } | undefined;
  return {
    async resolve<Type extends keyof Records>(name: string, type: Type): Promise<Answer<Type>> {
      const settings = config().dns;
      if (current?.settings !== settings) current = { settings, client: connect(settings.servers) };
      try {
        const records = (await current.client.resolve(name, type)) as Records[Type][];
        return { exists: true, records };
      } catch (error) {
        const code = errorCode(error);
        if (code === "ENODATA") return { exists: true, records: [] };
        if (code === "ENOTFOUND" || code === "EBADNAME") return { exists: false, records: [] };
        throw new DnsError(`DNS lookup of ${type} for ${name} failed: ${code ?? errorText(error)}`);
      }
    },
  };
}
