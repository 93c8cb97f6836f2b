import { serve } from "./cli/serve.ts";

await serve(process.argv[process.argv.indexOf("-c") + 1] ?? "config.toml");
process.exit(0);
