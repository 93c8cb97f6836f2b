// Writes dist/pillarbox, the one file that users run.
import { join } from "node:path";

const source = join(import.meta.dir, "src");
const outfile = join(import.meta.dir, "dist/pillarbox");

await Bun.build({
  // A Worker is not found by following imports, so it is an entry point of its own.
  entrypoints: [
    join(source, "main.ts"),
    join(source, "store/sqlite/worker.ts"),
    join(source, "store/postgres/worker.ts"),
    join(source, "tables/clients/sqlite-worker.ts"),
    join(source, "accounts/schemes/crypt-worker.ts"),
  ],
  root: source,
  format: "esm",
  splitting: true,
  bytecode: true,
  minify: { syntax: true, whitespace: true },
  define: { COMPILED: "true" },
  // Otherwise a file in the working folder could run code in a server started as root.
  compile: { outfile, autoloadDotenv: false, autoloadBunfig: false },
});

console.log(`wrote ${outfile} (${Math.round(Bun.file(outfile).size / 2 ** 20)} MiB)`);
