// What every transport owes the queue.
import { describe, expect, test } from "bun:test";
import { existsSync } from "node:fs";
import { createLogger } from "../../src/log/logger.ts";
import { readMailbox } from "../support/mailbox.ts";
import { startMx } from "../support/mx.ts";
import { startTestServer } from "../support/server.ts";
import { sendMail } from "../support/smtp.ts";
import { eventually } from "../support/wait.ts";
import { deskConfig, openFolder, shellPipe, startLmtp, startWebhook } from "./targets.ts";

/** Large enough to be a file, with the lines that one transport or another has to quote. */
const BODY = `.\r\n..dots\r\n\xff\xfe bytes\r\n${`${"x".repeat(70)}\r\n`.repeat(3000)}end\r\n`;
const CONTENT = `Subject: Contract\r\n\r\n${BODY}`;

const copiesAt = (mx) => () => mx.messages.flatMap(({ to, content }) => to.map(() => content));
const mboxCopies = (folder) => () =>
  existsSync(folder.join("box"))
    ? folder
        .read("box")
        .split(/(?<=\n)\n(?:(?=From )|$)/)
        .filter(Boolean)
    : [];
const COPY = (folder) => `cat > ${folder.path}/.$$ && mv ${folder.path}/.$$ ${folder.path}/$$`;

/**
 * `settings` declare the transport `desk`, and `broken` are those of one that cannot deliver. The
 * others are asked by `name` and `nextHop`. `copies` gives a text for each recipient served.
 */
const TARGETS = {
  async smtp(stack) {
    const mx = stack.use(await startMx());
    const settings = (port) => `type = "smtp"\nnext_hop = "[127.0.0.1]:${port}"`;
    const refusing = stack.use(await startMx({ script: () => "421 Busy" }));
    return { settings: settings(mx.port), broken: settings(refusing.port), copies: copiesAt(mx) };
  },
  async lmtp(stack) {
    const store = stack.use(await startLmtp());
    const broken = `type = "lmtp"\nnext_hop = "unix:missing"`;
    return { settings: store.settings, broken, copies: copiesAt(store) };
  },
  maildir(stack) {
    const folder = stack.use(openFolder());
    const settings = (path) => `type = "maildir"\nuser = "nobody"\npath = "${path}"`;
    const copies = () => folder.readAll("new");
    return { settings: settings(folder.path), broken: settings("config.toml/x"), copies };
  },
  mbox(stack) {
    const folder = stack.use(openFolder());
    const settings = (path) => `type = "mbox"\nuser = "nobody"\npath = "${path}"`;
    const copies = mboxCopies(folder);
    return { settings: settings(folder.join("box")), broken: settings(folder.path), copies };
  },
  pipe(stack) {
    const folder = stack.use(openFolder());
    const broken = `type = "pipe"\nuser = "nobody"\ncommand = "./missing"`;
    const settings = `${shellPipe(COPY(folder))}flags = "D"`;
    return { settings, broken, copies: () => folder.readAll() };
  },
  webhook(stack) {
    const hook = stack.use(startWebhook());
    const failing = stack.use(startWebhook(() => new Response("", { status: 503 })));
    const copies = () => hook.requests.map(({ body }) => body.toString("latin1"));
    return { settings: hook.settings, broken: failing.settings, copies };
  },
  "alias-command"(stack) {
    const folder = stack.use(openFolder());
    return { name: "alias-command", nextHop: COPY(folder), copies: () => folder.readAll() };
  },
  "alias-file"(stack) {
    const folder = stack.use(openFolder());
    return { name: "alias-file", nextHop: folder.join("box"), copies: mboxCopies(folder) };
  },
  mailbox: () => ({ name: "mailbox" }),
  discard: () => ({ name: "discard" }),
  error: () => ({ name: "error", code: 550 }),
  retry: () => ({ name: "retry", code: 450 }),
};

function deliverDirectly(server, { name = "desk", nextHop = "" }, changes = {}) {
  const data = Buffer.from(CONTENT, "latin1");
  const recipients = ["alice@example.org", "bob@example.org"].map((address, position) => ({
    position,
    address,
    original: address,
    destination: `${name}:${nextHop}`,
    dsn: {},
    attempts: 0,
  }));
  return server.running.parts.transports.get(name).deliver({
    message: { id: "ID", sender: "carol@example.net", arrivedAt: Date.now(), trace: "", dsn: {} },
    body: { size: data.length, data, file: null },
    nextHop,
    recipients,
    log: createLogger("silent", () => {}),
    abandon: new AbortController().signal,
    ...changes,
  });
}

function expectIntact(copies: string[], count: number) {
  const ends = copies.map((copy) => copy.replace(/\r?\n/g, "\r\n").endsWith(`\r\n\r\n${BODY}`));
  expect(ends).toEqual(Array(count).fill(true));
}

describe.each(Object.keys(TARGETS))("%s", (type) => {
  test("gives a result for each recipient, and never delivers part of a message", async () => {
    await using stack = new AsyncDisposableStack();
    const target = await TARGETS[type](stack);
    const server = stack.use(await startTestServer(target.settings && deskConfig(target.settings)));

    if (target.copies) {
      const lost = { body: { size: 200_000, data: null, file: "missing" } };
      for (const fault of [lost, { abandon: AbortSignal.abort() }]) {
        // To throw is to have every recipient tried again.
        const results = await deliverDirectly(server, target, fault).catch(() => []);
        for (const { verdict } of results) expect(verdict.status).toStartWith("4.");
        expect(target.copies()).toEqual([]);
      }
    }
    const codes = (await deliverDirectly(server, target)).map(({ verdict }) => verdict.code);
    expect(codes).toEqual([target.code ?? 250, target.code ?? 250]);
    if (target.copies) expectIntact(target.copies(), 2);
  });
});

test.each(["smtp", "lmtp", "maildir", "mbox", "pipe", "webhook"])(
  "%s keeps mail while it is broken, and delivers it once after a reload mends it",
  async (type) => {
    await using stack = new AsyncDisposableStack();
    const { settings, broken, copies } = await TARGETS[type](stack);
    const server = stack.use(await startTestServer(deskConfig(broken)));
    const mail = { from: "alice@example.org", to: "one@desk.example", content: CONTENT };
    expect(await sendMail(server.port("smtp"), mail)).toStartWith("250");
    await server.logged("deferred");

    await server.reload(deskConfig(settings));
    server.advanceClock(3_600_000);
    await eventually(
      async () => (await server.store.read("countQueuedFor", "desk")) === 0,
      "an empty queue",
    );
    expectIntact(copies(), 1);
    expect(await readMailbox(server)).toEqual([]);
  },
);
