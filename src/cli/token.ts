// The `token` commands, for the HTTP API.

import { createToken, SCOPES } from "../http/tokens.ts";
import { type Command, CommandError } from "./command.ts";
import {
  loadGivenConfig,
  openAllDirectories,
  requireUser,
  withStore,
  withStoreMade,
} from "./data-folder.ts";
import { print, printResult, tell } from "./output.ts";

export const tokenAddCommand: Command = {
  summary: "Make a token for the HTTP API or /metrics",
  details:
    "It is printed once. The scope read adds status, queue, trace and bans to metrics, and admin\n" +
    "may also change them. The scope send does nothing but send mail as one user.",
  operands: ["NAME"],
  flags: {
    "--scope": { value: "SCOPE", help: `One of ${SCOPES.join(", ")}; default read` },
    "--user": { value: "ADDRESS", help: "With the scope send: the user that it sends as" },
  },
  example: "pillarbox token add shop --scope send --user orders@example.org",
  async run(invocation): Promise<void> {
    const [name = ""] = invocation.operands;
    if (!/^[\w.@-]{1,64}$/.test(name)) {
      throw new CommandError("usage", "NAME takes 1 to 64 letters, digits and . _ - @");
    }
    const wanted = invocation.flags.get("--scope")?.toLowerCase() ?? "read";
    const scope = SCOPES.find((one) => one === wanted);
    if (!scope) throw new CommandError("usage", `--scope takes one of ${SCOPES.join(", ")}`);
    const address = invocation.flags.get("--user");
    if ((scope === "send") !== (address !== undefined)) {
      throw new CommandError("usage", "--scope send and --user go together");
    }
    const config = await loadGivenConfig(invocation);
    await using directories = openAllDirectories(config);
    const account =
      address === undefined ? undefined : (await requireUser(directories, address)).name;

    await withStoreMade(config, async (store) => {
      await print(await createToken(store, { name, scope, account }));
      await tell(`This is the token ${name}, with the scope ${scope}. It is not shown again.`);
    });
  },
};

export const tokenListCommand: Command = {
  summary: "List the tokens of the HTTP API",
  flags: { "--json": { help: "A line of JSON for each token" } },
  example: "pillarbox token list",
  async run(invocation): Promise<void> {
    const config = await loadGivenConfig(invocation);
    const tokens = await withStore(config, (store) => store.read("listTokens", undefined));
    for (const { name, scope, account: user, createdAt } of tokens ?? []) {
      const created = new Date(createdAt).toISOString();
      const text = `${name}  ${created.slice(0, 10)}  ${scope}${user ? ` as ${user}` : ""}`;
      await printResult(invocation, { name, scope, user, created }, text);
    }
  },
};

export const tokenRemoveCommand: Command = {
  summary: "Revoke a token of the HTTP API, at once",
  operands: ["NAME"],
  example: "pillarbox token remove shop",
  async run(invocation): Promise<void> {
    const [name = ""] = invocation.operands;
    const config = await loadGivenConfig(invocation);
    const removed = await withStore(config, (store) => store.write("removeToken", name));
    if (!removed) throw new CommandError("dataError", `there is no token named ${name}`);
    await print(`Revoked the token ${name}.`);
  },
};
