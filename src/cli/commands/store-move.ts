import { loadConfig } from "../../config/load.ts";
import { moveToPostgres, moveToSqlite } from "../../store/move/move.ts";
import { MoveError } from "../../store/move/side.ts";
import { findRunningServer, lockDataFolder } from "../../store/server-lock.ts";
import { type Command, CommandError } from "../command.ts";
import { configPath } from "../config-path.ts";
import { becomeOwnerOf, migrateIfDue } from "../data-folder.ts";
import { counted, print } from "../output.ts";

const DIRECTIONS = {
  postgres: {
    move: moveToPostgres,
    next: "Start the server. The data folder's pillarbox.db and bodies/ are no longer used.",
  },
  sqlite: {
    move: moveToSqlite,
    next: "Take store.url out of the config, and start the server. PostgreSQL keeps its copy.",
  },
};

export const command: Command = {
  summary: "Carry all mail from SQLite to PostgreSQL, or back",
  details:
    "Either way, store.url names the database, and every server must be stopped. The target must be\nempty. The source is left whole, and UIDs stay as they are.",
  flags: { "--to": { value: "ENGINE", help: "postgres or sqlite" } },
  example: "pillarbox store move --to postgres",
  async run(invocation): Promise<void> {
    const to = invocation.flags.get("--to");
    if (to !== "postgres" && to !== "sqlite") {
      throw new CommandError("usage", "say where to: --to postgres or --to sqlite");
    }
    const { data_dir, store } = await loadConfig(configPath(invocation));
    if (!store.url) throw new CommandError("config", "name the database in store.url first");
    becomeOwnerOf(data_dir);
    if (await findRunningServer(data_dir)) {
      throw new CommandError("unavailable", `a server is running on ${data_dir}; stop it first`);
    }

    await migrateIfDue({ dataDir: data_dir, url: to === "sqlite" ? store.url : undefined });

    using cleanup = new DisposableStack();
    cleanup.defer(await lockDataFolder(data_dir));
    const { move, next } = DIRECTIONS[to];
    const { rows, files } = await move(data_dir, store.url).catch((error: unknown) => {
      throw error instanceof MoveError ? new CommandError("cannotCreate", error.message) : error;
    });
    await print(
      `Copied and checked ${counted(rows, "row")} and ${counted(files, "large message")}.`,
    );
    await print(next);
  },
};
