import type { Definitions } from "../language/definition.ts";
import { addressTests } from "./address.ts";
import { bodyTests } from "./body.ts";
import { controlCommands } from "./control.ts";
import { dateTests } from "./date.ts";
import { headerEdits } from "./edit-header.ts";
import { factTests } from "./facts.ts";
import { filingCommands } from "./filing.ts";
import { flagCommands } from "./flags.ts";
import { headerTests } from "./header.ts";
import { includeCommands } from "./include.ts";
import { partCommands } from "./parts.ts";
import { sendingCommands } from "./sending.ts";
import { variableCommands } from "./variables.ts";

/** Every command and test, by name. */
export const DEFINITIONS: Definitions = {
  ...controlCommands,
  ...filingCommands,
  ...sendingCommands,
  ...flagCommands,
  ...variableCommands,
  ...includeCommands,
  ...partCommands,
  ...headerEdits,
  ...headerTests,
  ...addressTests,
  ...bodyTests,
  ...dateTests,
  ...factTests,
};
