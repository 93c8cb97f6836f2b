// Postfix's table files: the syntax that all of them share, and reading one again when it changes,
// so that no postmap step or reload is needed.
import { stat } from "node:fs/promises";
import { setTimeout as sleep } from "node:timers/promises";
import { errorText } from "../base/errors.ts";
import { readTextFile, TextFileError } from "../config/text-file.ts";
import type { BackendContext } from "./table.ts";

export interface Line {
  readonly text: string;
  /** `file:line` */
  readonly rule: string;
}

export function lineError({ rule }: Line, problem: string): Error {
  return new Error(`${rule}: ${problem}`);
}

/** Drops comments and blank lines, and joins each indented line to the one before it. */
export function logicalLines(content: string, file: string): Line[] {
  const lines: { text: string; rule: string }[] = [];
  for (const [index, text] of content.split("\n").entries()) {
    if (/^\s*(#|$)/.test(text)) continue;
    const last = lines.at(-1);
    if (last && /^[ \t]/.test(text)) last.text += text;
    else lines.push({ text, rule: `${file}:${index + 1}` });
  }
  for (const line of lines) line.text = line.text.trim();
  return lines;
}

/** Room for about a million entries. */
const MAX_TABLE_BYTES = 64 * 1024 * 1024;
const CHECK_EVERY_MS = 250;
/** A file that is saved in place is empty or cut short for a moment, which would bounce mail. */
const SETTLE_MS = 100;

async function versionOf(path: string): Promise<string> {
  const info = await stat(path).catch(() => undefined);
  return info ? [info.ino, info.size, info.mtimeMs, info.ctimeMs].join() : "missing";
}

/**
 * Throws if the file cannot be used now. Returns a function that gives its current content; a
 * later change that cannot be used is reported, and the last good content stays in force.
 */
export async function watchText<Content>(
  path: string,
  report: (problem: string) => void,
  parse: (text: string) => Content,
): Promise<() => Promise<Content>> {
  const read = async (): Promise<Content> =>
    parse((await readTextFile(path, MAX_TABLE_BYTES)).text);

  let version = await versionOf(path);
  let content = await read();
  let checkedAt = performance.now();
  let checking: Promise<void> | undefined;
  /** The version that the system would not let us read, as when no descriptor was free. */
  let unreadable: string | undefined;

  async function check(): Promise<void> {
    const seen = await versionOf(path);
    if (seen === version && unreadable === undefined) return;
    if (seen !== unreadable) await sleep(SETTLE_MS);
    try {
      const next = await read();
      if ((await versionOf(path)) !== seen) return;
      content = next;
    } catch (error) {
      const mayPass = error instanceof TextFileError && error.cause !== undefined;
      if (!mayPass || seen !== unreadable) report(errorText(error));
      if (mayPass) {
        unreadable = seen;
        return;
      }
    }
    version = seen;
    unreadable = undefined;
  }

  return async () => {
    if (performance.now() - checkedAt >= CHECK_EVERY_MS) {
      checking ??= check().finally(() => {
        checkedAt = performance.now();
        checking = undefined;
      });
      await checking;
    }
    return content;
  };
}

/** `watchText` for a table in Postfix's syntax. */
export function watchFile<Content>(
  name: string,
  { config, warn }: BackendContext,
  parse: (lines: Line[]) => Content,
): Promise<() => Promise<Content>> {
  const report = (problem: string): void => warn(`${problem}; the table stays as it was`);
  return watchText(config.resolvePath(name), report, (text) => parse(logicalLines(text, name)));
}
