import { type Network, parseNetwork } from "../../message/ip.ts";
import type { Ban } from "../../store/logins/bans.ts";

function keyOf({ family, bits }: Network, prefixLength: number): string {
  const hostBits = BigInt((family === 4 ? 32 : 128) - prefixLength);
  return `${family} ${prefixLength} ${bits >> hostBits}`;
}

/** Finds an address with one look for each prefix length in use, however many bans there are. */
export class BanList {
  private readonly bans = new Map<string, Ban>();
  private readonly prefixLengths = new Set<number>();

  constructor(bans: readonly Ban[] = []) {
    for (const ban of bans) this.add(ban);
  }

  get size(): number {
    return this.bans.size;
  }

  add(ban: Ban): void {
    const network = parseNetwork(ban.network);
    if (!network) return;
    this.bans.set(keyOf(network, network.prefixLength), ban);
    this.prefixLengths.add(network.prefixLength);
  }

  delete(written: string): void {
    const network = parseNetwork(written);
    if (network) this.bans.delete(keyOf(network, network.prefixLength));
  }

  clear(): void {
    this.bans.clear();
  }

  /** A ban in force on the whole of `wanted`. */
  find(wanted: Network, now: number): Ban | undefined {
    for (const length of this.prefixLengths) {
      const ban = length <= wanted.prefixLength ? this.bans.get(keyOf(wanted, length)) : undefined;
      if (ban && (ban.expiresAt === null || ban.expiresAt > now)) return ban;
    }
    return undefined;
  }
}
