// The queue as Postfix's `mailq` and `postqueue -j` show it, so that scripts for those keep working.
import { withoutTerminalControls } from "../log/logger.ts";
import { queueName } from "../queue/queue.ts";
import type { ListedMessage } from "../store/queue/reads.ts";
import { counted, jsonLine } from "./output.ts";

const NULL_SENDER = "MAILER-DAEMON";
const RECIPIENT_COLUMN = 47;

export const MAILQ_HEADING =
  "----Queue ID----- --Size-- ---Arrival Time---- --Sender/Recipient------";

const MARKS: Record<string, string> = { active: "*", hold: "!" };

export function jsonEntry(listed: ListedMessage): string {
  const { message, size, recipients } = listed;
  return jsonLine({
    queue_name: queueName(listed),
    queue_id: message.id,
    arrival_time: Math.floor(message.arrivedAt / 1000),
    message_size: size,
    forced_expire: false,
    sender: message.sender || NULL_SENDER,
    recipients: recipients.map(({ address, delayReason }) => ({
      address,
      delay_reason: delayReason,
    })),
  });
}

/** `Sun Dec  6 09:05:00`, in local time. */
function formatArrival(time: number): string {
  const date = new Date(time);
  const day = date.toDateString().slice(0, 10).replace(" 0", "  ");
  return `${day} ${date.toTimeString().slice(0, 8)}`;
}

/** Ends with the blank line that parts one message from the next. */
export function mailqEntry(listed: ListedMessage): string {
  const { message, size, recipients } = listed;
  const id = message.id + (MARKS[queueName(listed)] ?? " ");
  const arrival = formatArrival(message.arrivedAt);
  const lines = [`${id} ${String(size).padStart(8)} ${arrival} ${message.sender || NULL_SENDER}`];
  const byReason = Map.groupBy(recipients, ({ delayReason }) => delayReason ?? "");
  // Those without a reason come first, or they would seem to share the one above them.
  for (const reason of new Set(["", ...byReason.keys()])) {
    if (reason) lines.push(`(${reason})`.padStart(RECIPIENT_COLUMN + 15));
    for (const { address } of byReason.get(reason) ?? []) {
      lines.push(" ".repeat(RECIPIENT_COLUMN) + address);
    }
  }
  return `${lines.map(withoutTerminalControls).join("\n")}\n`;
}

export function mailqTotal(messages: number, bytes: number): string {
  if (messages === 0) return "Mail queue is empty";
  return `-- ${Math.floor(bytes / 1024)} Kbytes in ${counted(messages, "Request")}.`;
}
