import { test } from "bun:test";
import { CrashTrial } from "./support/crashes.ts";

const KILLS = Number(process.env.KILLS ?? 8);

test(
  "SIGKILL under load loses nothing acknowledged, doubles nothing and reuses no UID",
  async () => {
    using trial = await CrashTrial.prepare();
    await trial.run(KILLS);
  },
  60_000 + KILLS * 10_000,
);
