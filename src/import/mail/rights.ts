// Root moves mail between two places with different owners: the data folder and someone's files.
import { dlopen } from "bun:ffi";

/** Runs synchronous file calls with the rights that the command was started with. */
export interface Rights {
  readonly isRoot: boolean;
  use<Result>(work: () => Result): Result;
}

export function currentRights(): Rights {
  return { isRoot: process.getuid?.() === 0, use: (work) => work() };
}

/**
 * Like setuid(2), but root stays as the saved user. On Linux one thread can then borrow its access
 * to files, while the store's threads, and any program that we start, never have it.
 */
export function setUserKeepingRights(uid: number): Rights {
  if (process.platform !== "linux") {
    process.setuid?.(uid);
    return currentRights();
  }
  const { symbols } = dlopen("libc.so.6", {
    setresuid: { args: ["u32", "u32", "u32"], returns: "i32" },
    setfsuid: { args: ["u32"], returns: "i32" },
  });
  if (symbols.setresuid(uid, uid, 0) !== 0) throw new Error(`could not become user ${uid}`);
  return {
    isRoot: true,
    use<Result>(work: () => Result): Result {
      symbols.setfsuid(0);
      try {
        return work();
      } finally {
        symbols.setfsuid(uid);
      }
    },
  };
}
