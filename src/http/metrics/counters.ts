// Counts events from the log's lines, which are made anyway, so no other code knows of metrics.
// Quotes within values are escaped, so no one's own text can pass for a field.
import type { Traffic } from "./traffic.ts";

const MESSAGE_START = ',"msg":"';
const LINE_END = '"}\n';

export class Counters {
  /** By listener, or `sendmail`. */
  readonly accepted = new Map<string, number>();
  acceptedBytes = 0;
  readonly refusals = { permanent: 0, temporary: 0 };
  readonly deliveries = { local: 0, remote: 0, deferred: 0, failed: 0 };
  readonly logins = { accepted: 0, refused: 0, unavailable: 0 };
  bans = 0;
  readonly startedAt = Date.now();

  constructor(readonly traffic: Traffic) {}

  offer(line: string): void {
    const start = line.lastIndexOf(MESSAGE_START) + MESSAGE_START.length;
    const message = line.slice(start, -LINE_END.length);
    if (message === "accepted") this.countAccepted(line);
    else if (message === "delivered") this.countDelivered(line);
    else if (message === "refused") this.countRefused(line);
    else if (message === "deferred" || message === "failed") this.deliveries[message]++;
    else if (message === "logged in") this.logins.accepted++;
    else if (message === "login failed") this.logins.refused++;
    else if (message === "login put off") this.logins.unavailable++;
    else if (message === "banned") this.bans++;
  }

  private countAccepted(line: string): void {
    const listener = /"listener":"(\w+)"/.exec(line)?.[1] ?? "sendmail";
    this.accepted.set(listener, (this.accepted.get(listener) ?? 0) + 1);
    this.acceptedBytes += Number(/"size":(\d+)/.exec(line)?.[1] ?? 0);
  }

  private countDelivered(line: string): void {
    const isRemote = line.includes(',"host":"');
    this.deliveries[isRemote ? "remote" : "local"]++;
    this.traffic.add(isRemote ? "sent" : "received");
  }

  private countRefused(line: string): void {
    this.refusals[line.includes('"reply":"4') ? "temporary" : "permanent"]++;
    this.traffic.add("refused");
  }
}
