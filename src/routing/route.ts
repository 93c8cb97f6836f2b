import type { Address } from "../message/address.ts";

/** Postfix's address classes. `hosted` is its local and virtual mailbox class in one. */
export type AddressClass = "hosted" | "alias" | "relay" | "other";

export interface TransportChoice {
  /** Built in, or declared in [transports]. */
  readonly transport: string;
  /** Empty for the transport's usual one, which for smtp is `relay_host`. */
  readonly nextHop: string;
  /** What decided. */
  readonly rule: string;
}

export interface Route extends TransportChoice {
  readonly recipient: Address;
  readonly class: AddressClass;
}

/** Where an expansion ends. */
export interface Target extends Address {
  /** The command or file of the alias at this address. Only alias-files.ts makes one. */
  readonly fixedTransport?: TransportChoice;
}

export const NULL_DEVICE = { transport: "discard", nextHop: "/dev/null" };

export function destinationOf({ transport, nextHop }: Omit<TransportChoice, "rule">): string {
  return `${transport}:${nextHop}`;
}

/** Whether a queued destination is one that only an aliases(5) file gives. */
export function isFixedDestination(destination: string): boolean {
  return /^alias-(command|file):/.test(destination) || destination === destinationOf(NULL_DEVICE);
}
