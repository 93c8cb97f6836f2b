// The command loop of an IMAP connection (RFC 3501). Commands run one at a time, in order.
import { ConnectionError } from "../net/connection.ts";
import { dismissal, type Service } from "../net/service.ts";
import { StoreError, StoreRefusal } from "../store/errors.ts";
import { formatCapabilities } from "./capabilities.ts";
import { COMMANDS, type Command } from "./command-table.ts";
import { MAX_COMMANDS_BEFORE_LOGIN } from "./limits.ts";
import { bad, CommandError, Farewell, no, type Reply, syntaxError } from "./reply.ts";
import { RecentClaims } from "./selected/recent.ts";
import { correctHighestModseq, sendUpdates } from "./selected/updates.ts";
import { type ImapDependencies, ImapState, type Request } from "./state.ts";
import { CommandReader } from "./syntax/command-reader.ts";
import { readLineWhilePushing } from "./waiting.ts";
import { WakeQueue } from "./wake-queue.ts";

/** The response code (RFC 5530) for each reason of a StoreRefusal. */
const REFUSAL_CODES: Record<string, string> = {
  nonexistent: "NONEXISTENT",
  exists: "ALREADYEXISTS",
  expunged: "EXPUNGEISSUED",
  limit: "LIMIT",
  "over-quota": "OVERQUOTA",
  use: "USEATTR",
  metadata: "METADATA TOOMANY",
};

function readCommand(reader: CommandReader): Command {
  const name = reader.space().word("a command");
  const command = COMMANDS.get(name === "UID" ? `UID ${reader.space().word("a command")}` : name);
  if (!command) throw syntaxError("Unknown command");
  return command;
}

function replyToError({ client }: ImapState, error: unknown): Reply {
  if (error instanceof CommandError) return error.reply;
  if (error instanceof StoreRefusal) {
    return no(`[${REFUSAL_CODES[error.reason] ?? "CANNOT"}] ${error.message}`);
  }
  if (!(error instanceof StoreError)) throw error;
  client.log.error({ error: error.message }, "the store failed");
  const cause = error.kind === "full" ? "The server's disk is full" : "Local problem";
  return no(`[UNAVAILABLE] ${cause}, try again later`);
}

/** Runs the command, and sends all that comes before its tagged reply. */
async function runCommand(request: Request): Promise<Reply | undefined> {
  const { state, reader } = request;
  let command: Command | undefined;
  let reply: Reply | undefined;
  try {
    command = readCommand(reader);
    reply = await command.run(request);
  } catch (error) {
    reply = replyToError(state, error);
  }
  await reader.skipRest();
  if (command && reply?.status !== "BAD") await sendUpdates(state, !command.keepsNumbers);
  await state.notifier?.sendEvents();
  correctHighestModseq(state);
  return reply;
}

function checkPatience(state: ImapState): void {
  if (state.badCommandsInARow >= state.limits.badCommandsInARow) {
    throw new Farewell("Too many bad commands");
  }
  if (state.user) return;
  const { throttle } = state.dependencies.accounts;
  if (throttle.hasFailedTooOften(state.client)) throw new Farewell("Too many failed logins");
  if (state.commandCount >= MAX_COMMANDS_BEFORE_LOGIN) {
    throw new Farewell("Too many commands without a login");
  }
}

function readCommandLine(state: ImapState): Promise<Buffer | undefined> {
  const { notifier, limits, client } = state;
  client.connection.timeoutMs = limits.idleMs;
  return notifier?.watchesAnything
    ? readLineWhilePushing(state, limits.commandBytes, notifier.pushesExpunges)
    : state.channel.readLine(limits.commandBytes, client.stopping);
}

async function serveCommand(state: ImapState): Promise<void> {
  const { output, limits } = state;
  const line = (await readCommandLine(state))?.toString("latin1");
  if (line === undefined) return;
  // A web page can make a browser post to this port, with commands in the request's body.
  if (!state.user && /^[A-Z]+ \/\S* HTTP\//.test(line)) throw new Farewell("This is a mail server");

  const reader = new CommandReader(line, state.channel, limits, () => output.prompt("Go ahead"));
  const tag = reader.tag();
  if (!tag) await reader.skipRest();
  const reply = tag ? await runCommand({ state, reader, tag }) : bad("Expected a tag");
  if (reply) output.text(`${tag ?? "*"} ${reply.status} ${reply.text}\r\n`);
  state.commandCount++;
  state.badCommandsInARow = reply?.status === "BAD" ? state.badCommandsInARow + 1 : 0;
}

function farewellFor({ client }: ImapState, error: unknown): string {
  if (error instanceof Farewell) return error.message;
  if (!(error instanceof ConnectionError)) {
    client.log.error({ err: error }, "unexpected error");
    return "[SERVERBUG] Local problem, try again later";
  }
  if (error.kind === "line-too-long") return "[TOOBIG] Line too long";
  if (error.kind === "timeout") return "Idle for too long";
  if (error.kind === "interrupted") return dismissal(client) ?? "[UNAVAILABLE] Shutting down";
  throw error;
}

async function converse(state: ImapState): Promise<void> {
  const { output } = state;
  output.untagged(`OK [${formatCapabilities(state)}] Pillarbox ready`);
  try {
    while (!state.loggedOut) {
      checkPatience(state);
      output.flush();
      await output.pace();
      await serveCommand(state);
    }
  } catch (error) {
    output.untagged(`BYE ${farewellFor(state, error)}`);
  } finally {
    state.unselect();
    state.notifier?.close();
    output.flush();
    await state.compression?.close();
  }
}

export function createImapService(dependencies: ImapDependencies): Service {
  const recentClaims = new RecentClaims(dependencies.store);
  const wakeQueue = new WakeQueue(dependencies.store);
  return {
    serve: (client) => converse(new ImapState(dependencies, client, recentClaims, wakeQueue)),
    busyReply: "* BYE [UNAVAILABLE] Too many connections, try again later\r\n",
  };
}
