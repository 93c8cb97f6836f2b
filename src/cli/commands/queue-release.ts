import type { Command } from "../command.ts";
import { changeCommand } from "../queue-changes.ts";

export const command: Command = changeCommand(
  "released",
  "Take messages off hold, and try them now",
  "pillarbox queue release ALL",
);
