// Debian's unbound, validating a zone that is signed here. It may send no query anywhere.
import { Resolver } from "node:dns/promises";
import { startDaemon } from "./daemon.ts";
import { freePorts, run, serverFolder } from "./programs.ts";

function zoneFile(origin: string, records: string) {
  const start = "@ SOA ns.example.net. root.example.net. 1 60 60 60 60\n@ NS ns.example.net.";
  return `$ORIGIN ${origin}\n$TTL 60\n${start}\n${records}\n`;
}

interface Zones {
  /** The records of example.net. */
  signed: string;
  /** Those of example.com. */
  unsigned: string;
  /** Changes the signed zone's text, so that a signature no longer fits. */
  tamper(text: string): string;
}

export async function startUnbound({ signed, unsigned, tamper }: Zones) {
  await using stack = new AsyncDisposableStack();
  const folder = stack.use(serverFolder());
  const inFolder = (...command: string[]) => run(["env", "-C", folder.path, ...command]);
  await Bun.write(folder.join("net"), zoneFile("example.net.", signed));
  await Bun.write(folder.join("com"), zoneFile("example.com.", unsigned));
  await Bun.write(folder.join("root"), zoneFile(".", ""));
  const key = (await inFolder("ldns-keygen", "-k", "-a", "ECDSAP256SHA256", "example.net")).trim();
  await inFolder("ldns-signzone", "net", key);
  await Bun.write(folder.join("net"), tamper(await Bun.file(folder.join("net.signed")).text()));

  const { port } = freePorts("port");
  const zones = Object.entries({ "example.net": "net", "example.com": "com", ".": "root" }).map(
    ([name, file]) => `auth-zone:\n name: "${name}"\n zonefile: "${file}"\n for-downstream: no\n`,
  );
  const settings = `server:
    interface: 127.0.0.1@${port}
    directory: "${folder.path}"
    chroot: ""
    username: ""
    pidfile: ""
    use-syslog: no
    do-ip6: no
    outgoing-interface: 127.0.0.1
    do-not-query-address: 0.0.0.0/0
    trust-anchor-file: "${key}.ds"
    trust-anchor-signaling: no\n`;
  await Bun.write(folder.join("unbound.conf"), settings + zones.join(""));

  const client = new Resolver({ timeout: 500, tries: 1 });
  client.setServers([`127.0.0.1:${port}`]);
  stack.use(
    await startDaemon({
      command: ["unbound", "-d", "-c", folder.join("unbound.conf")],
      logPath: folder.join("log"),
      probe: () => client.resolveSoa("example.net"),
    }),
  );
  const running = stack.move();
  return { port, [Symbol.asyncDispose]: () => running.disposeAsync() };
}
