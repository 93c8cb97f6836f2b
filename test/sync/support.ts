import { connect, createServer, type Socket } from "node:net";
import { syncPeer } from "../../src/config/sections/sync.ts";
import { syncUser } from "../../src/sync/sync.ts";
import { PASSWORD } from "../support/config.ts";
import { ImapClient } from "../support/imap.ts";
import type { TestServer } from "../support/server.ts";
import { startTestServer } from "../support/server.ts";
import { shareServer } from "../support/shared-server.ts";

export const ALICE = "alice@example.org";
export const WITH_SIEVE = '[listen]\nmanagesieve = "127.0.0.1:0"\n';

/** A line between two servers that keeps its port, and that a test can listen in on, bend or cut. */
export async function startLine(target: () => number) {
  const sockets = new Set<Socket>();
  const pass = (text: string): string | undefined | Promise<string | undefined> => text;
  const server = createServer((client) => {
    line.connections++;
    const upstream = connect(target(), "127.0.0.1");
    const ways = [
      [client, upstream, "toServer"],
      [upstream, client, "toClient"],
    ] as const;
    for (const [from, to, hook] of ways) {
      sockets.add(from.setNoDelay());
      let turn = Promise.resolve();
      from.on("error", () => {});
      from.on("close", () => {
        sockets.delete(from);
        turn = turn.then(() => void to.end());
      });
      from.on("data", (chunk) => {
        turn = turn.then(async () => {
          const text = await line[hook](chunk.toString("latin1"));
          if (text === undefined) for (const socket of [client, upstream]) socket.destroy();
          else to.write(text, "latin1");
        });
      });
    }
  });
  await new Promise<void>((resolve) => server.listen(0, "127.0.0.1", resolve));
  const line = {
    url: `imap://127.0.0.1:${(server.address() as { port: number }).port}`,
    connections: 0,
    /** Each returns what is to go on, or undefined to cut the connection. */
    toServer: pass,
    toClient: pass,
    mend() {
      line.toServer = pass;
      line.toClient = pass;
    },
    [Symbol.dispose]() {
      for (const socket of sockets) socket.destroy();
      server.close();
    },
  };
  return line;
}

/** A user logged in to each of two servers. `here` syncs when the test says so. */
async function connectPair(
  stack: AsyncDisposableStack,
  here: TestServer,
  there: TestServer,
  user: string,
) {
  const pair = {
    here,
    there,
    user,
    local: stack.use(await ImapClient.logIn(here, user)),
    remote: stack.use(await ImapClient.logIn(there, user)),
    line: stack.use(await startLine(() => there.port("imap"))),
    sync(direction = "both", settings: object = {}) {
      const { parts } = here.running;
      return syncUser({
        ...parts,
        config: parts.config(),
        account: user,
        peer: syncPeer.parse({ url: pair.line.url, direction, ...settings }),
        login: { user, password: PASSWORD },
        signal: new AbortController().signal,
        note() {},
        progress() {},
      });
    },
  };
  const running = stack.move();
  return Object.assign(pair, { [Symbol.asyncDispose]: () => running.disposeAsync() });
}

/** Alice on two new servers, for a test that changes or stops one. */
export async function startPair(thereToml = "") {
  await using stack = new AsyncDisposableStack();
  const here = stack.use(await startTestServer(WITH_SIEVE));
  const there = stack.use(await startTestServer(WITH_SIEVE + thereToml));
  return await connectPair(stack, here, there, ALICE);
}

/** Two servers for all tests of a file. The result gives a pair with a new user each time. */
export function sharePair() {
  const [nextHere, nextThere] = [shareServer(WITH_SIEVE), shareServer(WITH_SIEVE)];
  return async () => {
    await using stack = new AsyncDisposableStack();
    const [here, there] = await Promise.all([nextHere(), nextThere()]);
    return await connectPair(stack, here.server, there.server, here.user);
  };
}

export function syncTable(url: string, extra = "") {
  return `[[sync]]\nurl = "${url}"\ndirection = "both"\ninterval = "100ms"\n${extra}
    users."${ALICE}".password = "${PASSWORD}"\n`;
}
