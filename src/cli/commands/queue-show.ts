import { loadConfig } from "../../config/load.ts";
import { withoutTerminalControls } from "../../log/logger.ts";
import { queueName } from "../../queue/queue.ts";
import type { ListedMessage, ListedRecipient } from "../../store/queue/reads.ts";
import { type Command, CommandError } from "../command.ts";
import { configPath } from "../config-path.ts";
import { withStore } from "../data-folder.ts";
import { counted, print } from "../output.ts";
import { queueId } from "../queue-changes.ts";

function nextAttempt({ active, nextAttemptAt }: ListedRecipient): string {
  if (active) return "under way";
  if (nextAttemptAt === undefined) return "after release";
  return nextAttemptAt <= Date.now() ? "now" : new Date(nextAttemptAt).toISOString();
}

function describeEnvelope(listed: ListedMessage): string {
  const { message, size, recipients } = listed;
  const lines = [
    `Queue ID:  ${message.id} (${queueName(listed)})`,
    `Arrived:   ${new Date(message.arrivedAt).toISOString()}`,
    `Size:      ${size}`,
    `Sender:    <${message.sender}>`,
  ];
  for (const recipient of recipients) {
    const { address, original, destination, attempts, delayReason } = recipient;
    lines.push(
      `Recipient: <${address}>${original === address ? "" : `, given as <${original}>`}`,
      `  by ${destination}, ${counted(attempts, "attempt")} so far, next ${nextAttempt(recipient)}`,
    );
    if (delayReason) lines.push(`  ${delayReason}`);
  }
  return `${lines.map(withoutTerminalControls).join("\n")}\n`;
}

/** A stranger wrote these bytes, so a terminal gets them only as harmless text. */
function createPrinter(): (chunk: Buffer) => Promise<void> {
  const decoder = new TextDecoder();
  const harmless = (chunk: Buffer): string =>
    decoder
      .decode(chunk, { stream: true })
      .replaceAll("\r", "")
      .replace(/[^\n\t]+/g, withoutTerminalControls);
  process.stdout.on("error", () => {});
  return (chunk) =>
    new Promise((resolve, reject) => {
      const output = process.stdout.isTTY ? harmless(chunk) : chunk;
      process.stdout.write(output, (error) => (error ? reject(error) : resolve()));
    });
}

export const command: Command = {
  summary: "Show a queued message and the state of each recipient",
  operands: ["ID"],
  flags: { "--raw": { help: "The message alone, without its envelope" } },
  example: "pillarbox queue show 0MJDK3Z9A1B2C3D4 --raw > message.eml",
  async run(invocation): Promise<void> {
    const id = queueId(invocation.operands[0] ?? "");
    const found = await withStore(await loadConfig(configPath(invocation)), async (store) => {
      const queued = await store.read("readQueued", id);
      if (!queued) return false;
      if (!invocation.flags.has("--raw")) await print(describeEnvelope(queued));
      const printBytes = createPrinter();
      await printBytes(Buffer.from(queued.message.trace, "latin1"));
      for await (const chunk of store.bodies.stream(queued.body)) await printBytes(chunk);
      return true;
    });
    if (found) return;
    throw new CommandError("noInput", `${id} is not in the queue; \`pillarbox trace\` tells why`);
  },
};
