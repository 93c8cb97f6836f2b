import { existsSync } from "node:fs";
import { basename, dirname, resolve } from "node:path";
import { locateFile, readSettingsFile } from "../settings/files.ts";
import type { Setting } from "../settings/plan.ts";

export interface OpenDkim {
  readonly settings: readonly Setting[];
  get(name: string): Setting | undefined;
  path(written: string): string;
  /** Takes a milter's address as Postfix writes it. */
  listensOn(address: string): boolean;
}

/** The port, or the socket's name: Postfix sees its folder from a chroot. */
function endpointOf(address: string): string {
  const port = /^inet6?:(?:(\d+)(?:@|$)|.*:(\d+)$)/.exec(address);
  return port ? (port[1] ?? port[2] ?? "") : basename(address);
}

/** opendkim.conf and its tables have a name, blanks and a value on each line. */
export async function readPairs(path: string): Promise<Setting[]> {
  return (await readSettingsFile(path)).split("\n").flatMap((line, index) => {
    const [, name, value = ""] = /^(\S+)\s*(.*)$/.exec(line.replace(/#.*/, "").trim()) ?? [];
    return name ? [{ name, value, place: `${path}:${index + 1}` }] : [];
  });
}

export async function findOpenDkim(
  given: string | undefined,
  usual: readonly string[],
): Promise<OpenDkim | undefined> {
  const found = given ?? usual.find((path) => existsSync(path));
  if (!found) return undefined;
  const settings = await readPairs(resolve(found));
  const get = (name: string): Setting | undefined =>
    settings.findLast((one) => one.name.toLowerCase() === name.toLowerCase());
  // Without a Socket line it is given on the command line, and is usually this one.
  const own = endpointOf(get("Socket")?.value ?? "inet:8891");
  return {
    settings,
    get,
    path: (written) => locateFile(written, dirname(resolve(found)), "/etc"),
    listensOn: (address) => endpointOf(address) === own || address.includes("opendkim"),
  };
}
