// Two servers that sync, while users work on both, the line is cut and either is killed.
// STEPS=2000 is the long form.
import { expect, test } from "bun:test";
import { writeFileSync } from "node:fs";
import { testConfig } from "../support/config.ts";
import { newStoreUrl } from "../support/engine.ts";
import { scratchFolder } from "../support/folder.ts";
import { ImapClient } from "../support/imap.ts";
import { add, listFolders, listMail, readTree } from "../support/mail-tree.ts";
import { spawnServer } from "../support/process.ts";
import { seededRandom } from "../support/random.ts";
import { eventually } from "../support/wait.ts";
import { startLine, syncTable } from "../sync/support.ts";

const STEPS = Number(process.env.STEPS ?? 80);

async function startHome(toml: string) {
  const folder = scratchFolder();
  writeFileSync(folder.join("config.toml"), testConfig(toml, newStoreUrl()));
  const start = () => spawnServer(folder.join("config.toml"));
  const server = await start();
  const home = {
    server,
    client: await ImapClient.logIn(server),
    async killAndStart() {
      home.client[Symbol.dispose]();
      await home.server.stop("SIGKILL");
      home.server = await start();
      await home.logIn();
    },
    async logIn() {
      home.client[Symbol.dispose]();
      home.client = await ImapClient.logIn(home.server);
    },
    async [Symbol.asyncDispose]() {
      home.client[Symbol.dispose]();
      await home.server.stop("SIGKILL");
      folder[Symbol.dispose]();
    },
  };
  return home;
}

test(
  "after partitions and kills both servers agree, and have all that nobody deleted",
  async () => {
    const random = seededRandom(9);
    const noise = seededRandom(10);
    await using there = await startHome("");
    using line = await startLine(() => there.server.port("imap"));
    await using here = await startHome(syncTable(line.url));
    const alive = new Set<string>();
    /** Moved, or in a renamed folder: if both homes do that, each keeps its own copy. */
    const handled = new Set<string>();

    async function work(client: ImapClient, step: number) {
      const folder = random.pick(await listFolders(client));
      const other = random.pick(await listFolders(client));
      const deed = random.below(20);
      if (deed < 8) {
        await add(client, deed < 3 ? "INBOX" : folder, `m${step}`);
        alive.add(`m${step}`);
        return;
      }
      const messages = await listMail(client, folder, "SELECT");
      const { uid, name } = random.pick(messages) ?? {};
      if (deed === 8) {
        await client.ok(`CREATE F${step}`);
      } else if (deed === 9 && folder !== "INBOX") {
        for (const one of messages) handled.add(one.name);
        await client.ok(`RENAME ${folder} R${step}`);
      } else if (deed === 10 && folder !== "INBOX") {
        // No run may add to it between the look and the deed.
        await pause(async () => {
          for (const one of await listMail(client, folder)) alive.delete(one.name);
          await client.ok(`DELETE ${folder}`);
        });
      } else if (uid && deed < 13) {
        alive.delete(name);
        await client.ok(`UID STORE ${uid} +FLAGS (\\Deleted)`);
        await client.ok(`UID EXPUNGE ${uid}`);
      } else if (uid && deed < 16) {
        handled.add(name);
        await client.ok(`UID MOVE ${uid} ${other}`);
      } else if (uid) {
        const flag = random.pick(["\\Seen", "\\Flagged", "$Work"]);
        await client.ok(`UID STORE ${uid} ${random.pick(["+", "-"])}FLAGS (${flag})`);
      }
      await client.send("UNSELECT");
    }

    async function pause(deed: () => Promise<void>) {
      const { toServer } = line;
      line.toServer = () => undefined;
      // A run begins only when the one before it has ended.
      const { connections } = line;
      await eventually(() => line.connections > connections + 1);
      await deed().finally(() => {
        line.toServer = toServer;
      });
    }

    /** Kills in the middle of a run, as soon as it has been answered so many times. */
    async function killWhileSyncing(home: typeof here) {
      line.mend();
      let answers = 8 + random.below(40);
      await new Promise<void>((resolve) => {
        line.toClient = (text) => {
          if (--answers === 0) resolve(void home.server.child.kill("SIGKILL"));
          return text;
        };
      });
      await home.killAndStart();
    }

    for (let step = 0; step < STEPS; step++) {
      const home = random.pick([here, there]);
      // Sync may rename or delete a folder under the user's hands.
      await work(home.client, step).catch(() => home.logIn());
      if (step % 20 === 19) await killWhileSyncing(home);
      if (step % 5 === 0) {
        const risk = random.pick([0, 0.01, 0.05, 1]);
        line.toServer = (text) => (noise.next() < risk ? undefined : text);
        line.toClient = line.toServer;
      }
      await Bun.sleep(random.below(30));
    }

    line.mend();
    let trees: unknown[] = [];
    const agreed = await eventually(async () => {
      const earlier = trees;
      await Bun.sleep(300);
      trees = [];
      for (const home of [here, there]) {
        trees.push(await readTree(home.client).catch(() => home.logIn()));
      }
      const isAtRest = Bun.deepEquals(trees, earlier) && Bun.deepEquals(trees[0], trees[1]);
      return isAtRest && (trees[0] as Record<string, string[]>);
    }, "the two to agree");
    const names = Object.values(agreed).flatMap((all) => all.map((one) => one.split(" ")[0]));
    expect(alive.size).toBeGreaterThan(STEPS / 20);
    expect([...alive].filter((name) => !names.includes(name))).toEqual([]);
    const doubled = names.filter((name, at) => names.indexOf(name) !== at);
    expect(doubled.filter((name) => alive.has(name) && !handled.has(name))).toEqual([]);
  },
  60_000 + STEPS * 300,
);
