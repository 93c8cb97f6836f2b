// The positions in a SORT that is kept up to date (RFC 5267 §4.3.3, §4.3.4).

/** From the last to the first, so that no position shifts before it is named. */
export function findRemoved(before: Uint32Array, after: Uint32Array): [number, number][] {
  return findAdded(after, before).reverse();
}

/**
 * Each UID that only `after` has, behind its position there. What a message sorts by never changes,
 * so the others are in the same order in both.
 */
export function findAdded(before: Uint32Array, after: Uint32Array): [number, number][] {
  const known = new Set(before);
  const added: [position: number, uid: number][] = [];
  for (const [index, uid] of after.entries()) {
    if (!known.has(uid)) added.push([index + 1, uid]);
  }
  return added;
}
