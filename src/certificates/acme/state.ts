// What ACME keeps in the store, where every node finds it.
import { type KeptStore, Shelf } from "../../store/kept/shelf.ts";

export interface Issued {
  /** The chain, in PEM. */
  readonly cert: string;
  readonly key: string;
  /** The directory and names that it was ordered for. */
  readonly order: string;
}

export const CURRENT = "current";

/** Under the name `CURRENT`. */
export function issuedCertificates(store: KeptStore): Shelf<Issued> {
  return new Shelf(store, "acme-certificate");
}

/** By token. The authority may ask any node. */
export function challengeAnswers(store: KeptStore): Shelf<string> {
  return new Shelf(store, "acme-challenge");
}

/** RFC 8555 §8.3 */
export function isToken(text: string): boolean {
  return /^[\w-]{1,256}$/.test(text);
}
