import type { Command } from "../command.ts";
import { changeCommand } from "../queue-changes.ts";

export const command: Command = changeCommand(
  "deleted",
  "Remove messages for good, and tell no one",
  "pillarbox queue delete 0MJDK3Z9A1B2C3D4",
);
