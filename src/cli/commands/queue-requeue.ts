import type { Command } from "../command.ts";
import { changeCommand } from "../queue-changes.ts";

export const command: Command = changeCommand(
  "requeued",
  "Start messages afresh, with today's aliases and routes",
  "pillarbox queue requeue 0MJDK3Z9A1B2C3D4",
);
