import { withDeadline } from "../base/pool.ts";
import type { ServerCertificate } from "../certificates/server-certificate.ts";
import type { HealthChecks } from "../http/route.ts";
import type { Foundation } from "../store/store.ts";

interface Dependencies extends Foundation {
  /** The names of the listeners that are not accepting. */
  readonly downListeners: () => string[];
  readonly certificate: () => ServerCertificate;
  readonly sync: () => HealthChecks;
}

/** A store that takes longer than this to answer is as good as unable to write. */
const STORE_TIMEOUT_MS = 5000;

function check(problem: string | undefined): HealthChecks[string] {
  return problem === undefined ? { ok: true } : { ok: false, problem };
}

export function createHealthCheck(dependencies: Dependencies): () => Promise<HealthChecks> {
  const { config, store, log, downListeners } = dependencies;
  // Anyone may ask, so callers share one probe rather than queue up writes.
  let probe: Promise<string | undefined> | undefined;

  async function probeStore(): Promise<string | undefined> {
    const error = await store.findWriteProblem();
    probe = undefined;
    if (error === undefined) return undefined;
    log.error({ error }, "the store cannot write");
    return "cannot write; the log says why";
  }

  function storeProblem(): Promise<string | undefined> {
    probe ??= probeStore();
    return withDeadline(probe, STORE_TIMEOUT_MS).catch(() => "does not answer");
  }

  async function diskProblem(): Promise<string | undefined> {
    const free = await store.freeSpace().catch(() => undefined);
    if (free === undefined) return "free space cannot be read";
    return free < config().store.min_free_space ? "nearly full" : undefined;
  }

  return async () => {
    const down = downListeners();
    return {
      store: check(await storeProblem()),
      disk: check(await diskProblem()),
      listeners: check(down.length > 0 ? `down: ${down.join(", ")}` : undefined),
      certificate: dependencies.certificate().health(),
      ...dependencies.sync(),
    };
  };
}
