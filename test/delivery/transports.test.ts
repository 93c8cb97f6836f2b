import { expect, test } from "bun:test";
import { createHmac } from "node:crypto";
import { existsSync, statSync, symlinkSync, writeFileSync } from "node:fs";
import { convertLines } from "../../src/delivery/local-format.ts";
import { seededRandom } from "../support/random.ts";
import { startTestServer } from "../support/server.ts";
import { sendMail } from "../support/smtp.ts";
import { eventually } from "../support/wait.ts";
import { openFolder, SECRET, shellPipe, startDesk, startLmtp, startWebhook } from "./targets.ts";

const isRoot = process.getuid() === 0;
const STATES = ["delivered", "deferred", "failed"];

/** Sends one message, and gives the queue's verdict for each recipient. */
async function verdicts(server, names: string[], mail = {}) {
  const to = names.map((name) => `${name}@desk.example`);
  const start = server.logs.length;
  const content = "From: <carol@example.net>\r\nSubject: Hello\r\n\r\nHello.\r\n";
  const reply = await sendMail(server.port("smtp"), {
    from: "alice@example.org",
    to,
    content,
    ...mail,
  });
  expect(reply).toStartWith("250");
  const find = (address) =>
    server.logs.slice(start).find((line) => STATES.includes(line.msg) && line.to === address);
  await eventually(() => to.every(find), "a result for each recipient");
  return to.map((address) => find(address).reply);
}

test("LMTP has a result for each recipient, and keeps those it had when the line broke", async () => {
  const final = { a: "250 2.0.0 Saved", b: "452 4.2.2 Full", c: "550 5.2.1 Closed" };
  using store = await startLmtp((rcpt) => final[/<(\w)/.exec(rcpt)[1]]);
  await using server = await startDesk(store.settings);
  expect(await verdicts(server, ["a", "b", "c"])).toEqual(Object.values(final));
  expect(await verdicts(server, ["a", "z"])).toEqual([
    final.a,
    expect.stringMatching(/^451 4.4.2/),
  ]);
});

test("a command gets the macros and flags of pipe(8), with no shell between", async () => {
  using folder = openFolder();
  const script = `printf '%s\\n' "$@" > ${folder.path}/words; cat /dev/stdin > ${folder.path}/input`;
  const words = [
    "$sender",
    "${user}:$(extension)",
    "$$${recipient}",
    "$nexthop",
    "$client_address",
  ];
  await using server = await startDesk(`${shellPipe(script, ...words)}flags = "FRBu.>"`);
  const content = "Subject: Hi\r\n\r\nFrom here\r\n.dot\r\n";
  await verdicts(server, ["One+x", "`id`$HOME"], { from: "", content });
  expect(folder.read("words").trimEnd().split("\n")).toEqual([
    "MAILER-DAEMON",
    "one:x",
    "`id`$home:",
    "$one+x@desk.example",
    "$`id`$home@desk.example",
    "desk.example",
    "127.0.0.1",
  ]);
  expect(folder.read("input")).toMatch(
    /^From MAILER-DAEMON {2}\w{3} \w{3} [ \d]\d [\d:]{8} \d{4}\nReturn-Path: <MAILER-DAEMON>\n/,
  );
  expect(folder.read("input")).toEndWith("Subject: Hi\n\n>From here\n..dot\n\n");
});

test("a command is not root, and has none of our environment or files", async () => {
  using folder = openFolder();
  const script = `cd ${folder.path}; id -G > groups; env > env; ls /proc/self/fd > files`;
  await using server = await startDesk(shellPipe(script));
  await verdicts(server, ["a"]);
  if (isRoot) expect(folder.read("groups")).toBe("65534\n");
  const names = folder.read("env").match(/^\w+/gm);
  expect(names.filter((name) => !/^(OLDPWD|PWD|SHLVL|_)$/.test(name)).sort()).toEqual([
    "LANG",
    "PATH",
  ]);
  // The fourth is the listing's own.
  expect(folder.read("files")).toBe("0\n1\n2\n3\n");
});

test.if(isRoot)("as root, a transport without a user runs nothing", async () => {
  using folder = openFolder();
  await using server = await startDesk(
    `type = "pipe"\ncommand = ["touch", "${folder.join("ran")}"]`,
  );
  expect((await verdicts(server, ["a"]))[0]).toStartWith("451");
  expect(existsSync(folder.join("ran"))).toBe(false);
});

test("exit codes, enhanced codes, signals and the time limit decide", async () => {
  const script = `case $1 in
    unread) exit 0;; later) exit 75;; unknown) echo no such queue >&2; exit 67;; odd) exit 3;;
    coded) echo 4.2.2 Full; exit 1;; killed) kill -9 $$;; slow) sleep 60;; chatty) yes;;
    detached) sleep 3 & exit 0;; esac`;
  await using server = await startDesk(
    `${shellPipe(script, "$user")}recipient_limit = 1\ntimeout = "1s"`,
  );
  const names = "slow chatty unread later unknown odd coded killed detached -rf".split(" ");
  expect(await verdicts(server, names)).toEqual([
    "451 4.3.0 The command ran out of time",
    expect.stringMatching(/^451 4.3.0 The command ran out of time: y y .{1,500}$/),
    "250 2.0.0 Delivered to command",
    "451 4.3.0 The command failed with status 75",
    "554 5.1.1 The command failed with status 67: no such queue",
    "554 5.3.0 The command failed with status 3",
    "451 4.2.2 Full",
    "451 4.3.0 The command died of SIGKILL",
    "250 2.0.0 Delivered to command",
    expect.stringMatching(/^554 5.1.3/),
  ]);
});

test("a sender like an option, and a message over the size limit, reach no command", async () => {
  await using server = await startDesk(`${shellPipe("exit 0", "$sender")}max_message_size = "2KB"`);
  expect((await verdicts(server, ["a"], { from: "-x@example.org" }))[0]).toStartWith("554 5.1.7");
  const content = `Subject: Big\r\n\r\n${"big\r\n".repeat(500)}`;
  expect((await verdicts(server, ["b"], { content }))[0]).toStartWith("554 5.2.3");
});

test("an alias's command gets filtered addresses in its environment", async () => {
  using folder = openFolder();
  const aliases = `help: "|echo $SENDER $USER $EXTENSION > ${folder.path}/env; cat > ${folder.path}/input"\n`;
  await using server = await startTestServer('[routing]\nalias_files = "aliases"', { aliases });
  await sendMail(server.port("smtp"), { from: "a`b$c@example.net", to: "help+x@example.org" });
  await server.logged("delivered");
  expect(folder.read("env")).toBe("a_b_c@example.net help x\n");
  expect(folder.read("input")).toMatch(
    /^From .*\nReturn-Path: .*\nX-Original-To: help\+x@example.org\nDelivered-To: /,
  );
});

test("an mbox is appended to under its lock, and no address or link leads elsewhere", async () => {
  using folder = openFolder();
  writeFileSync(folder.join("a.lock"), "");
  symlinkSync(folder.join("elsewhere"), folder.join("link"));
  await using server = await startDesk(
    `type = "mbox"\nuser = "nobody"\npath = "${folder.path}/\${user}"`,
  );
  const [outside, linked] = await verdicts(server, ["x/y", "link"]);
  expect([outside.slice(0, 9), linked.slice(0, 9)]).toEqual(["554 5.1.3", "451 4.2.0"]);
  expect(existsSync(folder.join("elsewhere"))).toBe(false);

  const pending = verdicts(server, ["A+detail"], { content: "Subject: Hi\r\n\r\nFrom me\r\n" });
  await Bun.sleep(500);
  expect(existsSync(folder.join("a"))).toBe(false);
  await Bun.file(folder.join("a.lock")).delete();
  expect(await pending).toEqual(["250 2.0.0 Delivered to mbox"]);
  expect(folder.read("a")).toEndWith("\n\n>From me\n\n");
  expect(statSync(folder.join("a")).uid).not.toBe(0);
  expect(existsSync(folder.join("a.lock"))).toBe(false);
});

test("lines are converted the same wherever the input is split", async () => {
  const random = seededRandom();
  for (let round = 0; round < 500; round++) {
    const text = `${random.text(["\r\n", "\r\n", "From ", "From", "F", ".", "\r", "x", "\xff"], 12)}\r\n`;
    const quote = (line) => line.replace(/^From /, ">$&").replace(/^\./, "..");
    const chunks = await Array.fromAsync(
      convertLines(random.split(Buffer.from(text, "latin1")), { flags: ".>" }),
    );
    expect(Buffer.concat(chunks).toString("latin1")).toBe(text.split("\r\n").map(quote).join("\n"));
  }
});

test("a webhook's request is signed, has its length, and keeps its id when it is retried", async () => {
  const statuses = [302, 200, 406];
  using hook = startWebhook(
    () => new Response("", { status: statuses.shift(), headers: { location: "/other" } }),
  );
  await using server = await startDesk(hook.settings);
  expect((await verdicts(server, ["a"]))[0]).toStartWith("451");
  server.advanceClock(3_600_000);
  await server.logged("delivered");

  const [first, { headers, body }] = hook.requests;
  const [id, time] = [headers.get("webhook-id"), headers.get("webhook-timestamp")];
  const hmac = createHmac("sha256", SECRET).update(`${id}.${time}.`).update(body);
  expect(headers.get("webhook-signature")).toBe(`v1,${hmac.digest("base64")}`);
  expect(headers.get("content-length")).toBe(String(body.length));
  expect(id).toBe(first.headers.get("webhook-id"));
  expect(String(body)).toMatch(
    /^Return-Path: <alice@example.org>\r\n.*\r\nDelivered-To: a@desk.example/,
  );
  expect((await verdicts(server, ["b"]))[0]).toStartWith("554");
});

test("a webhook that does not answer is given up", async () => {
  using hook = startWebhook(() => new Promise(() => {}));
  await using server = await startDesk(`${hook.settings}timeout = "100ms"`);
  expect((await verdicts(server, ["a"]))[0]).toStartWith("451 4.4.1");
});

test("recipient_limit splits a message, and concurrency bounds the deliveries at once", async () => {
  using store = await startLmtp();
  await using server = await startDesk(`${store.settings}recipient_limit = 2\nconcurrency = 1`);
  await verdicts(server, ["a", "b", "c", "d", "e"]);
  expect(store.messages.map(({ to }) => to.length)).toEqual([2, 2, 1]);
  expect(store.connections).toBe(1);
});

test("rate_delay parts deliveries, also of a message that comes during the pause", async () => {
  const times: number[] = [];
  using hook = startWebhook(() => new Response(String(times.push(performance.now()))));
  await using server = await startDesk(`${hook.settings}recipient_limit = 1\nrate_delay = "200ms"`);
  await verdicts(server, ["a", "b"]);
  await verdicts(server, ["c"]);
  expect(Math.min(times[1] - times[0], times[2] - times[1])).toBeGreaterThanOrEqual(200);
});

test("an error transport gives its text and its status", async () => {
  await using server = await startDesk('type = "retry"\ntext = "4.2.1 Closed for repairs"');
  server.logs.length = 0;
  await sendMail(server.port("smtp"), { to: "a@desk.example" });
  const line = await eventually(() => server.logs.find(({ reply }) => reply), "a verdict");
  expect(line.reply).toBe("450 4.2.1 Closed for repairs");
});
