// Asks a next hop whether it would take mail for a recipient, and sends none.
import type { Config } from "../config/schema.ts";
import type { Logger } from "../log/logger.ts";
import { formatAddress, isAscii } from "../message/address.ts";
import type { Verdict } from "../message/verdict.ts";
import { destinationOf, type Route } from "../routing/route.ts";
import { ABANDONED, LOCAL_PROBLEM } from "./groups.ts";
import { temporary } from "./smtp/results.ts";
import type { Transports } from "./transports.ts";

const TIME_LIMIT_MS = 60_000;
const TOO_SLOW = temporary("4.4.2", "The next hop did not answer in time", "probe");

interface Dependencies {
  readonly config: () => Config;
  readonly transports: Transports;
  readonly log: Logger;
  readonly now: () => number;
}

/** For a route by SMTP or LMTP only: any other transport would deliver. Never throws. */
export async function probeRoute(
  { config, transports, log, now }: Dependencies,
  route: Route,
): Promise<Verdict> {
  const address = formatAddress(route.recipient);
  const message = {
    id: "probe",
    // It exists, should the other side check it in turn.
    sender: `postmaster@${config().domains[0]}`,
    arrivedAt: now(),
    trace: "",
    smtpUtf8: !isAscii(address),
    eightBitHeader: false,
    eightBit: false,
    internal: false,
    junk: false,
    dsn: {},
    isProbe: true,
  };
  const destination = destinationOf(route);
  const results = await transports
    .get(route.transport)
    ?.deliver({
      message,
      body: { size: 2, data: Buffer.from("\r\n"), file: null },
      nextHop: route.nextHop,
      recipients: [{ position: 0, address, original: address, destination, dsn: {}, attempts: 0 }],
      log,
      abandon: AbortSignal.timeout(TIME_LIMIT_MS),
    })
    .catch(() => undefined);
  const [result = LOCAL_PROBLEM] = results ?? [];
  return (result === ABANDONED ? TOO_SLOW : result).verdict;
}
