// From the words of the command line to an exit code.
import { version } from "../../package.json";
import { didYouMean } from "../config/nearest.ts";
import { parseArguments } from "./arguments.ts";
import { CommandError, QuietExit } from "./command.ts";
import { COMMANDS } from "./command-table.ts";
import { commandHelp, overview, synopsis } from "./help.ts";
import { print, tell } from "./output.ts";
import { sendmailCall } from "./sendmail/call.ts";

const NAMES = Object.keys(COMMANDS);

function unknownCommand([first = "", second]: readonly string[], group: string[]): CommandError {
  if (group.length > 0) {
    const verbs = group.map((name) => name.slice(first.length + 1));
    const expected = `expected one of ${verbs.join(", ")}`;
    if (second === undefined) return new CommandError("usage", `after ${first}, ${expected}`);
    const advice = didYouMean(second, verbs) || `; ${expected}`;
    return new CommandError("usage", `unknown command ${first} ${second}${advice}`);
  }
  const firstWords = NAMES.map((name) => name.replace(/ .*/, ""));
  const advice = didYouMean(first, firstWords) || "; --help lists the commands";
  return new CommandError("usage", `unknown command ${first}${advice}`);
}

async function dispatch(words: readonly string[]): Promise<void> {
  const { operands, flags } = parseArguments(words);
  if (flags.has("--version")) return print(`pillarbox ${version}`);
  if (operands[0] === "help") return dispatch(["--help", ...operands.slice(1)]);

  const found = Object.entries(COMMANDS).find(([name]) =>
    name.split(" ").every((word, index) => word === operands[index]),
  );
  if (!found && operands.length === 0) {
    parseArguments(words, {});
    if (flags.has("--help")) return print(await overview(NAMES));
    throw new CommandError("usage", `expected a command\n\n${await overview(NAMES)}`);
  }
  if (!found) {
    const group = NAMES.filter((name) => name.startsWith(`${operands[0]} `));
    if (group.length > 0 && flags.has("--help")) return print(await overview(group));
    throw unknownCommand(operands, group);
  }

  const [name, load] = found;
  const { command } = await load();
  if (flags.has("--help")) return print(commandHelp(name, command));
  const invocation = parseArguments(words, command.flags ?? {});
  const given = invocation.operands.slice(name.split(" ").length);
  const allowed = command.operands ?? [];
  const required = allowed.filter((operand) => !operand.startsWith("["));
  const tooMany = given.length > allowed.length && !allowed.at(-1)?.includes("...");
  if (given.length < required.length || tooMany) {
    // An extra word is not repeated: it may be a password.
    const problem = tooMany ? "too many arguments" : `missing ${required[given.length]}`;
    throw new CommandError("usage", `${problem}; usage: pillarbox ${synopsis(name, command)}`);
  }
  await command.run({ ...invocation, operands: given });
}

export async function run(words: readonly string[]): Promise<number> {
  process.umask(0o077);
  try {
    const call = sendmailCall(process.argv0, words);
    if (!call) await dispatch(words);
    else if (call.words.includes("--help")) await dispatch(["sendmail", "--help"]);
    else await (await import("./sendmail/main.ts")).sendmail(call.words, call.throughLink);
    return 0;
  } catch (error) {
    if (error instanceof QuietExit) return error.exitCode;
    // The reader has seen enough, as in `pillarbox queue list | head`.
    if ((error as NodeJS.ErrnoException | undefined)?.code === "EPIPE") return 0;
    const { explainFailure } = await import("./failure.ts");
    const { text, code } = explainFailure(error);
    await tell(text);
    return code;
  }
}
