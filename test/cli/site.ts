import { readFileSync, writeFileSync } from "node:fs";
import { testConfig } from "../support/config.ts";
import { scratchFolder } from "../support/folder.ts";
import { runPillarbox } from "../support/process.ts";

/** A folder with a config.toml to run commands in, for `using`. */
export function site(text = testConfig()) {
  const folder = scratchFolder();
  const configPath = folder.join("config.toml");
  writeFileSync(configPath, text);
  return {
    ...folder,
    configPath,
    text: () => readFileSync(configPath, "utf8"),
    run: (line: string, input?: string) =>
      runPillarbox(line.split(" "), { cwd: folder.path, input }),
  };
}

export function jsonLines(text: string) {
  return text
    .trimEnd()
    .split("\n")
    .map((line) => JSON.parse(line));
}
