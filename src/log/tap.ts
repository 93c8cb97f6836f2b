import pino from "pino";
import { createLogger, type Logger } from "./logger.ts";

const LEVEL_START = '{"level":"'.length;

export interface TappedLog {
  readonly log: Logger;
  setLevel(level: string): void;
}

/**
 * A logger that writes what `output` would. `listener` gets each line from `info` up, as JSON,
 * whatever the level is.
 */
export function tapLog(output: Logger, listener: (line: string) => void): TappedLog {
  const stream: pino.DestinationStream = Reflect.get(output, pino.symbols.streamSym);
  const log = createLogger("info", (line) => {
    const level = line.slice(LEVEL_START, line.indexOf('"', LEVEL_START));
    if (level !== "debug") listener(line);
    if (output.isLevelEnabled(level)) stream.write(line);
  });
  const setLevel = (level: string): void => {
    output.level = level;
    log.level = level === "debug" ? level : "info";
  };
  setLevel(output.level);
  return { log, setLevel };
}
