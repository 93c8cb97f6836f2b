// Our own MTA-STS policy (RFC 8461 §3), which is the same for every hosted domain.
import { createHash } from "node:crypto";
import type { Config } from "../config/schema.ts";

interface OwnStsPolicy {
  /** For `https://mta-sts.DOMAIN/.well-known/mta-sts.txt`. */
  readonly text: string;
  /** The TXT record for `_mta-sts.DOMAIN`. Its id changes with the policy. */
  readonly record: string;
}

export function ownStsPolicy({ mta_sts, hostname }: Config): OwnStsPolicy | undefined {
  if (!mta_sts) return undefined;
  const lines = [
    "version: STSv1",
    `mode: ${mta_sts.mode}`,
    ...(mta_sts.mx ?? [hostname]).map((host) => `mx: ${host}`),
    `max_age: ${Math.round(mta_sts.max_age / 1000)}`,
  ];
  const text = lines.map((line) => `${line}\r\n`).join("");
  const id = createHash("sha256").update(text).digest("hex").slice(0, 20);
  return { text, record: `v=STSv1; id=${id}` };
}
