// Gives the same table and keys to Postfix's postmap and to the executable.
import { expect } from "bun:test";
import { utimesSync, writeFileSync } from "node:fs";
import { testConfig } from "../../support/config.ts";
import { scratchFolder } from "../../support/folder.ts";
import { runPillarbox } from "../../support/process.ts";

/** For `using`. In the name of a table, `$DIR` stands for the folder of `files`. */
export function tableFolder(files: Record<string, string>) {
  const folder = scratchFolder();
  const all = { "main.cf": "compatibility_level = 3.6\n", "config.toml": testConfig(), ...files };
  for (const [name, content] of Object.entries(all)) {
    writeFileSync(folder.join(name), content.replaceAll("$DIR", folder.path));
    // Postfix waits for a file that was changed a moment ago to settle.
    const earlier = new Date(Date.now() - 60_000);
    utimesSync(folder.join(name), earlier, earlier);
  }
  const fullName = (table: string) => table.replace("$DIR", folder.path);

  async function postfix(program: string, args: string[], input = "") {
    const command = [program, "-c", folder.path, ...args.map(fullName)];
    const child = Bun.spawn(command, { stdin: Buffer.from(input), stderr: "ignore" });
    return { stdout: await child.stdout.text(), code: await child.exited };
  }
  const query = (table: string, keys: string[]) =>
    runPillarbox(["table", "query", "-", fullName(table)], {
      cwd: folder.path,
      input: `${keys.join("\n")}\n`,
    });

  return {
    ...folder,
    postfix,
    query,
    /** Both must print the same, and find `hits` of the keys. */
    async compare(table: string, keys: string[], hits: number, ourTable = table) {
      const [theirs, ours] = await Promise.all([
        postfix("postmap", ["-q", "-", table], `${keys.join("\n")}\n`),
        query(ourTable, keys),
      ]);
      expect(ours.stdout, `${table} ${ours.stderr}`).toBe(theirs.stdout);
      expect(ours.code).toBe(theirs.code);
      expect(ours.stdout.split("\n").length - 1, ours.stdout).toBe(hits);
    },
  };
}
