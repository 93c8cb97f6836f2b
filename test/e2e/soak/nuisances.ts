// Clients that are slow, silent, wrong or gone without a word. Each function is one visit.

import { expect } from "bun:test";
import { postLogin } from "../../support/http.ts";
import { plainResponse } from "../../support/smtp.ts";
import { eventually } from "../../support/wait.ts";
import { Wire } from "../../support/wire.ts";
import { openImap, openPop3, openSmtp, type Scene } from "./sessions.ts";
import { ALICE, CAROL, PROXY_IP } from "./site.ts";
import { STRANGER } from "./users.ts";

const PLAIN_LISTENERS = ["smtp", "submission", "imap", "pop3", "managesieve", "http"];
const TLS_LISTENERS = ["submissions", "imaps", "pop3s", "https"];
const STARTTLS = {
  smtp: "EHLO client.example.net\r\nSTARTTLS\r\n",
  imap: "a STARTTLS\r\n",
  pop3: "STLS\r\n",
  managesieve: "STARTTLS\r\n",
};
/** The start of a TLS record that promises a ClientHello of 512 bytes. */
const HALF_A_HELLO = "\x16\x03\x01\x02\x00\x01\x00\x01\xfc\x03\x03";
/** Enough for the kernel's buffers to fill. */
const UNREAD_DOWNLOADS = 6;

/** Stays until the server hangs up, or for a while that often outlasts its time limits. */
async function linger(scene: Scene, wire: Wire) {
  await Promise.race([wire.closed(), scene.pause(scene.random.pick([2000, 60_000, 300_000]))]);
}

async function dribble(scene: Scene, wire: Wire, text: string) {
  for (const character of text) {
    if (wire.socket.destroyed || scene.isOver()) return;
    wire.write(character);
    await scene.pause(300);
  }
}

export async function sayNothing(scene: Scene) {
  const listener = scene.random.pick([...PLAIN_LISTENERS, ...TLS_LISTENERS]);
  using wire = await Wire.connect(scene.site.port(listener));
  await linger(scene, wire);
}

export async function stallHandshake(scene: Scene) {
  const listener = scene.random.pick([...Object.keys(STARTTLS), ...TLS_LISTENERS]);
  using wire = await Wire.connect(scene.site.port(listener));
  if (listener in STARTTLS) {
    await wire.line();
    wire.write(STARTTLS[listener]);
  }
  await scene.pause(200);
  wire.write(scene.random.pick([HALF_A_HELLO, HALF_A_HELLO, "This is not TLS.\r\n"]));
  await linger(scene, wire);
}

export async function dribbleCommand(scene: Scene) {
  using wire = await Wire.connect(scene.site.port(scene.random.pick(PLAIN_LISTENERS)));
  await dribble(scene, wire, "x".repeat(scene.random.below(400)));
}

/** Gets as far as the content of a message, by SMTP or APPEND. */
async function beginMessage(scene: Scene) {
  const { content, note } = scene.site.tally.compose("plain", STRANGER);
  if (scene.random.below(2) === 0) {
    const { wire } = await openImap(scene, ALICE);
    return { wire, note, rest: `a APPEND INBOX {${content.length}+}\r\n${content}\r\n` };
  }
  const client = await openSmtp(scene);
  await client.dialog(`C: MAIL FROM:<${STRANGER}>\nS: 250\nC: RCPT TO:<${ALICE}>\nS: 250`);
  expect(await client.command("DATA")).toStartWith("354");
  return { wire: client.wire, note, rest: `${content.replaceAll("\n.", "\n..")}.\r\n` };
}

export async function dribbleMessage(scene: Scene) {
  const { wire, rest } = await beginMessage(scene);
  using _ = wire;
  wire.write(rest.slice(0, -300));
  await dribble(scene, wire, rest.slice(-300, -10));
}

export async function abandonMessage(scene: Scene) {
  const { wire, note, rest } = await beginMessage(scene);
  using _ = wire;
  const isWhole = scene.random.below(2) === 0;
  if (isWhole) note("unanswered");
  const sent = isWhole ? rest : rest.slice(0, scene.random.below(rest.length - 10));
  await new Promise((resolve) => wire.socket.write(sent, "latin1", resolve));
}

/** Asks for Carol's large message several times, by IMAP or POP3. */
async function beginDownloads(scene: Scene) {
  if (scene.random.below(2) === 0) {
    const { wire } = await openPop3(scene, CAROL);
    // Without a QUIT, the message must stay.
    wire.write(`${"RETR 1\r\n".repeat(UNREAD_DOWNLOADS)}DELE 1\r\n`);
    expect(await wire.line()).toStartWith("+OK");
    return wire;
  }
  const client = await openImap(scene, CAROL);
  expect(await client.ok("EXAMINE INBOX")).toContain("* 1 EXISTS");
  client.wire.write("a FETCH 1 BODY[]\r\n".repeat(UNREAD_DOWNLOADS));
  await client.wire.line();
  return client.wire;
}

export async function abandonDownload(scene: Scene) {
  using _ = await beginDownloads(scene);
}

export async function neverRead(scene: Scene) {
  using wire = await beginDownloads(scene);
  wire.socket.pause();
  await linger(scene, wire);
}

/** Few enough addresses that a long soak gets some banned. A new name each time is not slowed. */
export async function guessPassword({ site, random }: Scene) {
  const guess = `guess-${random.below(1e9)}`;
  const [listener, commands, refusal] = random.pick([
    ["submissions", `EHLO a.example\r\nAUTH PLAIN ${plainResponse(guess, guess)}`, /^535 /],
    ["imaps", `a LOGIN ${guess} ${guess}`, /^a NO /],
    ["pop3s", `USER ${guess}@example.org\r\nPASS ${guess}`, /^-ERR /],
  ] as const);
  using wire = await Wire.connect(site.port(listener), { clientIp: PROXY_IP });
  wire.write(
    `PROXY TCP4 192.0.2.${1 + random.below(40)} 127.0.0.1 4000 ${site.port(listener)}\r\n`,
  );
  try {
    await wire.startTls();
    await wire.line();
    wire.write(`${commands}\r\n`);
    while (!refusal.test(await wire.line()));
  } catch (error) {
    const hasBanned = () => site.server.logs.some(({ msg }) => msg === "banned");
    await eventually(hasBanned, `a ban that explains ${error}`);
  }
}

/** Too few different ones to slow Alice's logins, which come from loopback too. */
export async function guessWebPassword({ site, random }: Scene) {
  const password = `guess-${random.below(5)}`;
  const answer = await postLogin(site, { password, headers: { connection: "close" } });
  expect(answer.headers.has("set-cookie"), await answer.text()).toBe(false);
}
