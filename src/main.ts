import { run } from "./cli/run.ts";

// The server starts itself like this, to write to a maildir or an mbox.
if (process.argv[2] === "--write-mail-file") {
  const { runWriter } = await import("./delivery/file-writer.ts");
  process.exit(await runWriter(process.argv[3] ?? ""));
}

process.exit(await run(process.argv.slice(2)));
