// All protocols at once, among slow and silent clients. docs/develop/testing.md has the method.
import { expect, test } from "bun:test";
import { setTimeout as sleep } from "node:timers/promises";
import { onPostgres } from "../support/engine.ts";
import { seededRandom } from "../support/random.ts";
import { eventually } from "../support/wait.ts";
import { countDescriptors, watchLevels } from "./soak/levels.ts";
import * as nuisances from "./soak/nuisances.ts";
import type { Scene } from "./soak/sessions.ts";
import { type Site, startSite } from "./soak/site.ts";
import * as users from "./soak/users.ts";

const MINUTES = Number(process.env.SOAK_MINUTES ?? 0.05);
/** A shorter soak is still warming up when it ends. */
const MINUTES_TO_LEVEL_OFF = 10;
/** The store's six readers and its writer connect when they are first needed, and stay. */
const POOLED = onPostgres ? 7 : 0;
/** So does the socket that the inner HTTP server listens on. */
const INNER_HTTP = 1;

type Visit = (scene: Scene) => Promise<void>;

/** In this order, one visit of each leaves no mail uncounted. */
const READERS: Visit[] = [
  users.readInbox,
  (scene) => users.emptyFolder(scene, "Archive"),
  (scene) => users.emptyFolder(scene, "Filed"),
  users.popMail,
  users.emptyNextHop,
];

/** What a client does, its mean pause between visits in ms, and how many such clients there are. */
const CAST: [Visit, number, number?][] = [
  [(scene) => users.receive(scene, "plain"), 800, 2],
  [(scene) => users.receive(scene, "sieved"), 1000],
  [(scene) => users.receive(scene, "popped"), 1000],
  [(scene) => users.submit(scene, "relayed"), 700],
  [(scene) => users.submit(scene, "deferred"), 3000],
  [(scene) => users.submit(scene, "bounced"), 3000],
  [users.append, 1000],
  ...READERS.map((visit): [Visit, number] => [visit, 2000]),
  [users.watchInbox, 0, 5],
  [users.editScript, 3000],
  [users.browse, 3000],
  [users.reload, 15_000],
  [nuisances.sayNothing, 500, 20],
  [nuisances.stallHandshake, 500, 10],
  [nuisances.dribbleCommand, 500, 5],
  [nuisances.dribbleMessage, 500, 5],
  [nuisances.neverRead, 500, 4],
  [nuisances.abandonMessage, 1000],
  [nuisances.abandonDownload, 3000],
  [nuisances.guessPassword, 2000, 2],
  [nuisances.guessWebPassword, 10_000],
];

function sceneOf(site: Site, seed: number, signal: AbortSignal): Scene {
  // Neighbouring seeds would begin with nearly the same number.
  const random = seededRandom(Bun.hash.crc32(`${seed}`));
  const pause = (meanMs: number) =>
    sleep(2 * meanMs * random.next(), undefined, { signal }).catch(() => {});
  return { site, random, pause, isOver: () => signal.aborted };
}

/** Each client makes at least one visit, however slow the machine. The first failure ends all. */
async function play(site: Site, durationMs: number) {
  const failed = new AbortController();
  const signal = AbortSignal.any([failed.signal, AbortSignal.timeout(durationMs)]);
  const clients = CAST.flatMap(([visit, pauseMs, count = 1]) =>
    Array.from({ length: count }, () => ({ visit, pauseMs })),
  );
  const playing = clients.map(async ({ visit, pauseMs }, seed) => {
    const scene = sceneOf(site, seed, signal);
    do {
      await visit(scene).catch((error) => failed.abort(error));
      await scene.pause(pauseMs);
    } while (!scene.isOver());
  });
  await Promise.all(playing);
  failed.signal.throwIfAborted();
}

async function emptyQueue(site: Site) {
  const isEmpty = async () => {
    await site.command("queue", "flush");
    return (await site.command("queue", "list", "--json")) === "";
  };
  await eventually(isEmpty, "an empty queue");
  // These would be kept for a few seconds more, for reuse.
  for (const socket of site.nextHop.sockets) socket.destroy();
}

test(
  "a mixed soak loses and doubles nothing, and gives its descriptors back",
  async () => {
    await using stack = new AsyncDisposableStack();
    const site = await startSite(stack);
    const { pid } = site.server.child;
    const unhurried = sceneOf(site, -1, AbortSignal.abort());
    const descriptorsAtRest = countDescriptors(pid) + POOLED + INNER_HTTP;
    await users.furnish(unhurried);

    const levels = stack.use(watchLevels(pid));
    await play(site, MINUTES * 60_000);
    levels[Symbol.dispose]();
    if (process.env.SOAK_MINUTES) {
      console.table(levels.table());
      console.log("acknowledged:", site.tally.acknowledged);
    }

    await emptyQueue(site);
    for (const read of READERS) await read(unhurried);
    expect(site.tally.faults()).toEqual([]);
    expect(Object.values(site.tally.acknowledged)).not.toContain(0);
    expect(site.server.logs.filter(({ level }) => level === "error")).toEqual([]);
    await site.command("verify");
    await eventually(() => countDescriptors(pid) <= descriptorsAtRest, "descriptors to return");
    if (MINUTES >= MINUTES_TO_LEVEL_OFF) expect(levels.stillGrowing()).toEqual([]);
  },
  120_000 + MINUTES * 60_000,
);
