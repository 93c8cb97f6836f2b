import { parseNetwork } from "../../message/ip.ts";
import type { Problem } from "../problems.ts";
import { listenSection } from "../sections/listen.ts";
import { isTable, type Table } from "../toml/keys.ts";
import type { HostAndPort } from "../values.ts";

/** Whether a socket on `host` also takes the connections to `other`. `::` takes IPv4 too. */
function covers(host: string, other: string): boolean {
  const wide = parseNetwork(host || "::");
  const narrow = parseNetwork(other || "::");
  if (!wide || !narrow) return host === other;
  if (wide.bits === 0n) return wide.family === 6 || narrow.family === 4;
  return wide.family === narrow.family && wide.bits === narrow.bits;
}

function clash(one: HostAndPort, other: HostAndPort): boolean {
  // Port 0 asks the system for a free one each time.
  if (one.port !== other.port || one.port === 0) return false;
  return covers(one.host, other.host) || covers(other.host, one.host);
}

export function listenerProblems({ listen }: Table): Problem[] {
  const problems: Problem[] = [];
  const taken: (HostAndPort & { name: string })[] = [];
  for (const [name, value] of isTable(listen) ? Object.entries(listen) : []) {
    // One at a time, so that a slip in another listener hides nothing.
    const listeners = Object.values(listenSection.safeParse({ [name]: value }).data ?? {}).flat();
    for (const address of listeners.flatMap((listener) => listener?.address ?? [])) {
      const holder = taken.find((other) => clash(address, other));
      taken.push({ ...address, name });
      if (!holder) continue;
      const problem = `listen.${holder.name} already has port ${address.port} on that address`;
      problems.push({ key: ["listen", name], message: `${problem}; expected a port of its own` });
    }
  }
  return problems;
}
