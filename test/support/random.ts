/** A repeatable source of test input. Set SEED to try other cases. */
export function seededRandom(seed = 1) {
  let state = (seed + Number(process.env.SEED ?? 0) * 7919) >>> 0;
  const next = () => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return state / 2 ** 32;
  };
  const below = (limit: number) => Math.floor(next() * limit);
  const pick = <Item>(items: readonly Item[]) => items[below(items.length)] as Item;
  return {
    next,
    below,
    pick,
    /** Up to `maxPieces` of `pieces`, joined. */
    text: (pieces: readonly string[], maxPieces: number) =>
      Array.from({ length: below(maxPieces + 1) }, () => pick(pieces)).join(""),
    /** `bytes`, cut into chunks of 1 to `maxSize`. */
    split(bytes: Buffer, maxSize = 8) {
      const chunks: Buffer[] = [];
      for (let at = 0; at < bytes.length; ) {
        const size = 1 + below(maxSize);
        chunks.push(bytes.subarray(at, at + size));
        at += size;
      }
      return chunks;
    },
  };
}
