// The files of `[delivery]` that TLS needs.
import { rootCertificates } from "node:tls";
import { readCertificates, readKeyPair } from "../../../certificates/pem.ts";
import type { Config } from "../../../config/schema.ts";
import { errorText } from "../../../log/logger.ts";

export interface TlsFiles {
  /** In PEM. Absent: the public authorities. */
  readonly authorities?: string;
  /** Those of `relay_ca_file` alone. */
  readonly relayAuthorities?: string;
  /** Our certificate, for a server that asks for one. */
  readonly identity?: { readonly cert: string; readonly key: string };
}

/** Reads them anew each time, so that a renewed certificate needs no reload. */
export async function readTlsFiles(config: Config): Promise<TlsFiles> {
  async function read<Value>(
    key: "tls_ca_file" | "relay_ca_file" | "tls_cert",
    use: (path: string) => Promise<Value>,
  ): Promise<Value | undefined> {
    const file = config.delivery[key];
    if (file === undefined) return undefined;
    return use(config.resolvePath(file)).catch((error: unknown) => {
      const where = config.locate("delivery", key);
      throw new Error(`${where}: cannot use ${key} ${file}: ${errorText(error)}`);
    });
  }
  const keyPath = config.resolvePath(config.delivery.tls_key ?? "");
  const added = await read("tls_ca_file", readCertificates);
  const pair = await read("tls_cert", (path) => readKeyPair(path, keyPath));
  return {
    authorities: added && [...added, ...rootCertificates].join("\n"),
    relayAuthorities: (await read("relay_ca_file", readCertificates))?.join("\n"),
    identity: pair && { cert: pair.cert, key: pair.key },
  };
}
