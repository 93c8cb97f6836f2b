// What is measured. A workload gets a new server, and gives one figure: the lower, the better.
import { run } from "../interop/support/programs.ts";
import { eventually } from "../support/wait.ts";
import { type Ports, SENDER, type Setup } from "./contenders.ts";
import { openImap } from "./imap.ts";

export interface Workload extends Setup {
  name: string;
  unit: string;
  /** `scale` multiplies the amount of work. */
  measure(ports: Ports, scale: number): Promise<number>;
}

const TIME_LIMIT_MS = 600_000;
const USERS = Array.from({ length: 20 }, (_, number) => `u${number}@example.org`);
const MESSAGES_EACH = 100;
const WARM_UP_EACH = 10;

/** One sender for each mailbox, all at once, with a connection for each message. */
async function deliverUntilVisible({ smtp, imap }: Ports, scale: number) {
  using stack = new DisposableStack();
  const readers = [];
  for (const user of USERS) readers.push(stack.use(await openImap(imap, user)));

  let sent = 0;
  async function deliver(count: number) {
    const source = ["smtp-source", "-m", `${count}`, "-l", "4096", "-M", "client.example.net"];
    const send = (user: string) =>
      run([...source, "-f", SENDER, "-t", user, `127.0.0.1:${smtp}`], { timeout: TIME_LIMIT_MS });
    await Promise.all(USERS.map(send));
    sent += count;
    // One mailbox at a time, so that looking does not slow the deliveries.
    for (const reader of readers) {
      const isComplete = async () => (await reader.inboxSize()) === sent;
      await eventually(isComplete, `${sent} messages in each mailbox`, TIME_LIMIT_MS);
    }
  }

  await deliver(WARM_UP_EACH);
  const count = Math.ceil(MESSAGES_EACH * scale);
  const start = performance.now();
  await deliver(count);
  return (performance.now() - start) / (count * USERS.length);
}

const delivery = { unit: "ms a message", users: USERS, measure: deliverUntilVisible };

export const WORKLOADS: Workload[] = [
  { name: "deliver", ...delivery },
  { name: "deliver-checked", ...delivery, stranger: true },
];
