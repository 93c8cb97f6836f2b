// Has strace record the calls that change files, and reads its record.
import { eventually } from "../../support/wait.ts";
import { readLog } from "./programs.ts";

export interface SystemCall {
  name: string;
  /** Strings, and the paths of descriptors, in the order of the arguments. */
  texts: Buffer[];
  /** The arguments as printed, without those texts. */
  rest: string[];
  /** Absent if the process died in the call, which may or may not have taken effect. */
  result?: number;
  /** Seconds. A call that was not interrupted by another thread's has the same for both. */
  began: number;
  ended: number;
}

// With "?", a call that this architecture lacks is no error.
const CALLS = `openat write pwrite64 ftruncate fsync fdatasync mkdir mkdirat unlink unlinkat
  link linkat rename renameat renameat2`.split(/\s+/);
const TEXT = /(?:AT_FDCWD<[^>]*>)|["<]((?:\\x[\da-f]{2})*)[">]/g;

/** The traced program keeps the process id, so a signal reaches it and not strace. */
export function traceInto(output: string) {
  const calls = `trace=${CALLS.map((name) => `?${name}`)}`;
  const format = ["-ttt", "-y", "-xx", "-s", "4000000"];
  return ["strace", "-DD", "-f", "--seccomp-bpf", ...format, "-e", calls, "-o", output];
}

function isComplete(trace: string) {
  const pid = Number.parseInt(trace, 10);
  return new RegExp(`^${pid} +\\S+ \\+\\+\\+ .*\\n`, "m").test(trace.slice(-10_000));
}

function parseCall(line: string, began: number, ended: number): SystemCall {
  const texts: Buffer[] = [];
  const plain = line.replace(TEXT, (_, hex) => {
    if (hex !== undefined) texts.push(Buffer.from(hex.replaceAll("\\x", ""), "hex"));
    return "";
  });
  // When a kill overtakes it, strace may print an error number that has no name, and means nothing.
  const trusted = plain.replace(/= -1 \(errno \d+\)$/, "= ?");
  const [, name, rest, result] = /^(\S+?)\((.*?)(?:\) += (-?\d+).*)?$/.exec(trusted);
  return { name, texts, rest: rest.split(", "), result: result && Number(result), began, ended };
}

function parseTrace(trace: string) {
  const calls: SystemCall[] = [];
  const unfinished = new Map<string, { start: string; began: number }>();
  for (const line of trace.split("\n")) {
    const [head, thread, seconds] = /^(\d+) +(\S+) (?![-+])/.exec(line) ?? [];
    if (!head) continue;
    const text = line.slice(head.length);
    const time = Number(seconds);
    if (text.endsWith(" <unfinished ...>")) {
      unfinished.set(thread, { start: text.slice(0, text.lastIndexOf(" <")), began: time });
    } else if (text.startsWith("<... ")) {
      const { start, began } = unfinished.get(thread);
      unfinished.delete(thread);
      calls.push(parseCall(start + text.slice(text.indexOf(">") + 1), began, time));
    } else {
      calls.push(parseCall(text, time, time));
    }
  }
  const cutOff = [...unfinished.values()].map(({ start, began }) => parseCall(start, began, began));
  return [...calls, ...cutOff];
}

/** Waits for the traced program's end to be on record. The calls are in the order of their ends. */
export async function readTrace(path: string) {
  const readWhole = async () => {
    const trace = await readLog(path);
    return isComplete(trace) && trace;
  };
  return parseTrace(await eventually(readWhole, "strace to end"));
}
