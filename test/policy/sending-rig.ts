import { policy } from "../authenticity/support.ts";
import { startDns } from "../support/dns.ts";
import { startMx } from "../support/mx.ts";
import { startTestServer } from "../support/server.ts";
import { type Mail, sendMail } from "../support/smtp.ts";
import { eventually } from "../support/wait.ts";

export const ALICE = "alice@example.org";
export const BOB = "bob@example.org";
export const CAROL = "carol@example.net";
export const FAR = "dave@far.example";
/** The next server refuses it. */
export const GONE = "gone@far.example";
/** Its domain names no server, so it fails SPF. */
export const FORGED = "victim@forged.example";
/** Its domain wants unsigned mail in Junk. */
export const JUNK_AUTHOR = "ceo@bank.example";

export const ALIASES = `[aliases]
  "away@example.org" = ["${FAR}"]
  "club@example.org" = ["${BOB}", "${FAR}"]
  "gone@example.org" = ["${GONE}"]
`;

export function letter(author = CAROL, ...fields: string[]) {
  const header = [`From: <${author}>`, `To: <${ALICE}>`, "Subject: Hello", ...fields];
  return `${header.join("\r\n")}\r\n\r\nHello.\r\n`;
}

/** A server whose outgoing mail all arrives at `mx`. `toml` holds only dotted keys. */
export async function startRig(toml = "") {
  const stack = new AsyncDisposableStack();
  const dns = stack.use(
    await startDns({
      "example.net": { TXT: ["v=spf1 ip4:127.0.0.1 -all"] },
      "forged.example": { TXT: ["v=spf1 -all"] },
      ...policy("p=quarantine"),
    }),
  );
  const mx = stack.use(
    await startMx({
      script: (line) => (line.includes(`TO:<${GONE}`) ? "550 5.1.1 Gone" : undefined),
    }),
  );
  const complete = (more: string) => `${toml}\n${more}\n${dns.toml}${mx.toml}${ALIASES}`;
  const server = stack.use(await startTestServer(complete("")));
  const queued = () => server.store.read("listQueue", { limit: 100 });
  return {
    server,
    mx,
    dns,
    reload: (more: string) => server.reload(complete(more)),
    send: (mail: Mail = {}) =>
      sendMail(server.port("smtp"), { from: CAROL, content: letter(), ...mail }),
    submit: (mail: Mail = {}) => sendMail(server.port("submission"), { user: ALICE, ...mail }),
    /** Waits until the queue has done all that it will, and gives what it holds. */
    settled: () =>
      eventually(async () => {
        const all = await queued();
        return all.every(({ held }) => held) && all;
      }, "the queue to settle"),
    [Symbol.asyncDispose]: () => stack.disposeAsync(),
  };
}

export type Rig = Awaited<ReturnType<typeof startRig>>;
