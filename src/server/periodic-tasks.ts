// What keeps certificates, keys and reports up to date. With nothing to do, it writes nothing.

import { advanceRotations } from "../authenticity/dkim-rotation.ts";
import { renewIfDue } from "../certificates/acme/renewal.ts";
import { readTlsFiles } from "../delivery/smtp/security/tls-policy.ts";
import { errorText } from "../log/logger.ts";
import { acmeDependencies } from "./certificates.ts";
import type { Parts } from "./parts.ts";

const MINUTE_MS = 60_000;

interface Task {
  readonly firstMs: number;
  readonly everyMs: number;
  /** What the log says if it fails. */
  readonly failure: string;
  run(parts: Parts, signal: AbortSignal): Promise<void>;
}

export async function renewCertificate(parts: Parts, signal: AbortSignal): Promise<void> {
  const config = parts.config();
  if (!config.acme) return;
  const pair = await renewIfDue(acmeDependencies(config, config.acme, { ...parts, signal }));
  if (pair) parts.store.events.publish("certificates");
}

export async function attendToReports(parts: Parts, signal: AbortSignal): Promise<void> {
  const { store, config, now } = parts;
  await store.write("expireReceivedReports", now() - config().reports.keep_time);
  const { sendOwedReports } = await import("../reports/send.ts");
  const authorities = async (): Promise<string | undefined> =>
    (await readTlsFiles(config())).authorities;
  await sendOwedReports({ ...parts, authorities }, signal);
}

const TASKS: readonly Task[] = [
  { firstMs: 0, everyMs: MINUTE_MS, failure: "cannot get a certificate", run: renewCertificate },
  {
    firstMs: MINUTE_MS,
    everyMs: 10 * MINUTE_MS,
    failure: "cannot rotate DKIM keys",
    run: advanceRotations,
  },
  {
    firstMs: 5 * MINUTE_MS,
    everyMs: 60 * MINUTE_MS,
    failure: "cannot attend to reports",
    run: attendToReports,
  },
];

/** An order that is cut off has this long to give its lease back. */
const STOP_WAIT_MS = 2000;

/** Returns the function that stops them. */
export function startPeriodicTasks(parts: Parts): () => Promise<void> {
  const stopping = new AbortController();
  const { signal } = stopping;
  const timers = new Map<Task, Timer>();
  const running = new Map<Task, Promise<void>>();

  async function run(task: Task): Promise<void> {
    await task.run(parts, signal).catch((error: unknown) => {
      if (!signal.aborted) parts.log.error({ error: errorText(error) }, task.failure);
    });
    if (!signal.aborted) schedule(task, task.everyMs);
  }
  function schedule(task: Task, ms: number): void {
    timers.set(
      task,
      setTimeout(() => running.set(task, run(task)), ms),
    );
  }
  for (const task of TASKS) schedule(task, task.firstMs);

  return async () => {
    stopping.abort();
    for (const timer of timers.values()) clearTimeout(timer);
    const patience = new Promise((resolve) => setTimeout(resolve, STOP_WAIT_MS).unref());
    await Promise.race([Promise.all(running.values()), patience]);
  };
}
