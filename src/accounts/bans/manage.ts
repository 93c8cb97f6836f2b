// Listing, adding and removing bans by hand. A running server follows through the store.
import type { Config } from "../../config/schema.ts";
import { inNetworks, type Network } from "../../message/ip.ts";
import { type Ban, MAX_BANS } from "../../store/logins/bans.ts";
import type { Store } from "../../store/store.ts";
import { BanList } from "./list.ts";
import { exemptNetworks, formatNetwork, readNetwork } from "./networks.ts";

const MAX_REASON_LENGTH = 200;
const MAX_TIME_MS = 3650 * 86_400_000;

/** The admin can mend it, and the message says how. */
export class BanError extends Error {}

export interface BanRequest {
  /** An address or a network, as the admin wrote it. */
  readonly network: string;
  /** In milliseconds. Absent: until it is removed. */
  readonly time?: number;
  readonly reason?: string;
}

/** A ban as it is shown. Times are ISO 8601. */
export interface BanView extends Pick<Ban, "network" | "automatic" | "reason"> {
  readonly created: string;
  readonly expires: string | null;
}

function toView({ network, automatic, reason, createdAt, expiresAt }: Ban): BanView {
  const expires = expiresAt === null ? null : new Date(expiresAt).toISOString();
  return { network, automatic, reason, created: new Date(createdAt).toISOString(), expires };
}

function requireNetwork(text: string): Network {
  const network = readNetwork(text);
  if (network) return network;
  throw new BanError(`expected an IP address or a network such as 192.0.2.0/24, not "${text}"`);
}

export async function showBans(store: Store, now: number): Promise<BanView[]> {
  return (await store.read("listBans", now)).map(toView);
}

/** Replaces a ban on the same network. */
export async function addBan(
  store: Store,
  config: Config,
  { network: written, time, reason = "" }: BanRequest,
  now: number,
): Promise<BanView> {
  const wanted = requireNetwork(written);
  const network = formatNetwork(wanted);
  if (wanted.prefixLength === 0) throw new BanError(`${network} would shut out everyone`);
  const wider = exemptNetworks(config).filter((one) => one.prefixLength <= wanted.prefixLength);
  if (inNetworks(network.replace(/\/.*/, ""), wider)) {
    throw new BanError(`${network} is exempt, by smtp.trusted_networks or bans.ignoreip`);
  }
  if (time !== undefined && !(time >= 1000 && time <= MAX_TIME_MS)) {
    throw new BanError("a ban with an end lasts from 1s to 3650d");
  }
  if (reason.length > MAX_REASON_LENGTH || /\p{Cc}/u.test(reason)) {
    throw new BanError(`the reason is one line of at most ${MAX_REASON_LENGTH} characters`);
  }
  const expiresAt = time === undefined ? null : now + time;
  const ban = { network, automatic: false, reason, createdAt: now, expiresAt };
  if (await store.write("saveBan", ban)) return toView(ban);
  throw new BanError(`there are ${MAX_BANS} bans made by hand already: remove some`);
}

/** Gives the network that was freed, and a wider one that is still banned, if there is one. */
export async function removeBan(
  store: Store,
  written: string,
  now: number,
): Promise<{ network: string; within?: string }> {
  const wanted = requireNetwork(written);
  const network = formatNetwork(wanted);
  const wasBanned = await store.write("deleteBan", network);
  const within = new BanList(await store.read("listBans", now)).find(wanted, now)?.network;
  if (wasBanned) return { network, within };
  throw new BanError(
    within ? `${network} is banned as part of ${within}: remove that` : `${network} is not banned`,
  );
}
