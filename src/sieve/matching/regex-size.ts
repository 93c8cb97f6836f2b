// RE2 writes out every repeat as it compiles, so `a{1000}` many times over would fill the memory
// before its size could be asked for.

/** A bracket expression, an escape, a repeat with its counts, or any one character. */
const PIECE = /\[\^?\]?(?:\[:\w+:\]|\\.|[^\]])*\]?|\\.|\{(\d+)(?:,(\d*))?\}|./gs;

/** How many characters and classes a pattern in RE2's syntax has once its repeats are written out. */
export function expandedSize(pattern: string): number {
  const enclosing: number[] = [];
  let size = 0;
  let lastItem = 0;
  for (const [piece, least, most] of pattern.matchAll(PIECE)) {
    if (piece === "(") {
      enclosing.push(size);
    } else if (piece === ")") {
      lastItem = size - (enclosing.pop() ?? 0);
    } else if (least !== undefined) {
      const copies = Math.max(1, Number(most || least));
      size += lastItem * (copies - 1);
      lastItem *= copies;
    } else if (!"*+?|".includes(piece)) {
      lastItem = 1;
      size++;
    }
  }
  return size;
}
