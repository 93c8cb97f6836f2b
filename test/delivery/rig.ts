import { writeFileSync } from "node:fs";
import { loadConfig } from "../../src/config/load.ts";
import { TIMEOUTS } from "../../src/delivery/smtp/session.ts";
import { createSmtpTransport } from "../../src/delivery/smtp/transport.ts";
import { createResolver } from "../../src/dns/resolver.ts";
import { createLogger } from "../../src/log/logger.ts";
import { Router } from "../../src/routing/router.ts";
import type { StoreOperations } from "../../src/store/key-value-store.ts";
import { Tables } from "../../src/tables/tables.ts";
import { testConfig } from "../support/config.ts";
import { startDns, type Zone } from "../support/dns.ts";
import { scratchFolder } from "../support/folder.ts";
import { type MxOptions, startMx } from "../support/mx.ts";

export const CONTENT = "From: alice@example.org\r\nSubject: Hello\r\n\r\nHello.\r\n";

/** example.net has two hosts, `first` and `second`, on one port of two loopback addresses. */
const ZONE: Zone = {
  "example.net": {
    MX: [
      [20, "second.example.net"],
      [10, "first.example.net"],
    ],
  },
  "first.example.net": { A: ["127.0.0.1"] },
  "second.example.net": { A: ["127.0.0.2"] },
};

export const NOTHING_KEPT = { read: async () => undefined };

interface RigOptions {
  first?: MxOptions;
  second?: MxOptions;
  zone?: Zone;
  /** Lines of [delivery]. PORT stands for the hosts' port. */
  settings?: string;
  domains?: string[];
  files?: Record<string, string | Buffer>;
  timeouts?: Partial<typeof TIMEOUTS>;
  /** Laid over those of the transport. */
  dependencies?: object;
  /** Absent: nothing is ever kept. */
  store?: StoreOperations;
}

/** A script that answers commands by how they start. */
export function replies(table: Record<string, string | null>) {
  return (command: string) => Object.entries(table).find(([key]) => command.startsWith(key))?.[1];
}

export function statuses(results) {
  return results.map(({ verdict }) => `${verdict.code} ${verdict.status}`);
}

/** The SMTP transport alone, so that a test sees the results of exactly one attempt. */
export async function startRig(options: RigOptions = {}) {
  await using stack = new AsyncDisposableStack();
  const folder = stack.use(scratchFolder());
  const first = stack.use(await startMx(options.first));
  const second = stack.use(
    await startMx({ host: "127.0.0.2", port: first.port, ...options.second }),
  );
  const dns = stack.use(await startDns({ ...ZONE, ...options.zone }));
  for (const [name, content] of Object.entries(options.files ?? {})) {
    writeFileSync(folder.join(name), content);
  }
  function load(settings = "") {
    const domains = `domains = ${JSON.stringify(options.domains ?? ["example.org"])}\n`;
    const delivery = `[delivery]\nmx_port = PORT\n${settings}`.replaceAll("PORT", `${first.port}`);
    writeFileSync(folder.join("config.toml"), testConfig(domains + dns.toml + delivery));
    return loadConfig(folder.join("config.toml"));
  }
  let config = await load(options.settings);

  const logs: string[] = [];
  const log = createLogger("debug", (line) => logs.push(line));
  const tables = stack.use(new Tables(() => config, log.warn));
  const transport = createSmtpTransport(
    {
      config: () => config,
      store: {
        read: (...call) => (options.store ?? NOTHING_KEPT).read(...call),
        write: (...call) => options.store.write(...call),
        bodies: { stream: (body) => body.stream() },
      },
      tables,
      router: new Router({ config: () => config, tables, log }),
      resolver: createResolver(() => config),
      now: Date.now,
      ...options.dependencies,
    },
    { ...TIMEOUTS, ...options.timeouts },
  );
  stack.defer(() => transport.close());

  function deliver({
    to = ["carol@example.net"],
    nextHop = config.delivery.relay_host ? "" : to[0].replace(/.*@/, ""),
    content = CONTENT,
    stream = async function* () {
      yield Buffer.from(content, "latin1");
    },
    abandon = new AbortController().signal,
    recipientDsn = {},
    ...message
  } = {}) {
    return transport.deliver({
      message: { id: "ID", sender: "alice@example.org", trace: "", dsn: {}, ...message },
      body: { size: content.length, stream },
      recipients: to.map((address, position) => ({ position, address, dsn: recipientDsn })),
      nextHop,
      log,
      abandon,
    });
  }

  const running = stack.move();
  return {
    first,
    second,
    dns,
    folder,
    logs,
    deliver,
    /** Delivers, and gives each recipient's code and status. */
    attempt: async (mail?: Parameters<typeof deliver>[0]) => statuses(await deliver(mail)),
    get config() {
      return config;
    },
    async reload(settings?: string) {
      config = await load(settings);
    },
    [Symbol.asyncDispose]: () => running.disposeAsync(),
  };
}
