import type { Command } from "../command.ts";
import { changeCommand } from "../queue-changes.ts";

export const command: Command = changeCommand(
  "held",
  "Keep messages from being delivered",
  "pillarbox queue hold 0MJDK3Z9A1B2C3D4",
);
