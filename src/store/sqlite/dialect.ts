import type { Dialect } from "../sql.ts";

const BYTES_WITH_BIT = Array.from({ length: 8 }, (_, bit) =>
  Uint8Array.from({ length: 256 }, (_, byte) => byte).filter((byte) => byte & (1 << bit)),
);

export const SQLITE: Dialect = {
  clock: "CAST(unixepoch('subsec') * 1000 AS INTEGER)",
  skipLocked: "",
  // SQLite cannot test a bit of a blob, so the byte is looked for among those that have the bit.
  hasBit: (column) => `instr(?, substr(${column}, ? % length(${column}) + 1, 1)) > 0`,
  bitParameters: (bit) => [BYTES_WITH_BIT[bit & 7] as Uint8Array, bit >>> 3],
};
