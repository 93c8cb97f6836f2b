import { createHash, createHmac, pbkdf2Sync } from "node:crypto";
import { serverSources, UserManager } from "../../src/accounts/manage-users.ts";
import { Users } from "../../src/accounts/users.ts";
import { loadConfig } from "../../src/config/load.ts";
import { Store } from "../../src/store/store.ts";
import { PASSWORD } from "../support/config.ts";
import { ImapClient, literal } from "../support/imap.ts";
import type { TestServer } from "../support/server.ts";
import type { SmtpClient } from "../support/smtp.ts";
import { utf8 } from "../support/wire.ts";

/** The tagged reply to LOGIN. */
export async function tryLogin(client: ImapClient, user: string, password: string) {
  const replies = await client.send(`LOGIN ${literal(utf8(user))} ${literal(utf8(password))}`);
  return replies.at(-1) ?? "";
}

/** Tries one login on a connection of its own. Gives "OK", or the code of the refusal. */
export async function outcomeOf(
  server: { port(listener: string): number },
  user: string,
  password: string,
  clientIp?: string,
) {
  using client = await ImapClient.connect(server, "imap", { clientIp });
  const reply = await tryLogin(client, user, password);
  return /^NO \[(\w+)\]/.exec(reply)?.[1] ?? reply.slice(0, 2);
}

export function sha1Hash(password: string) {
  return `{SHA}${createHash("sha1").update(password).digest("base64")}`;
}

/** Gives the server's salt and the code of its last reply. */
export async function scram(
  client: SmtpClient,
  user: string,
  flag = "n",
  channel = Buffer.alloc(0),
) {
  const mechanism = flag.startsWith("p") ? "SCRAM-SHA-256-PLUS" : "SCRAM-SHA-256";
  const bare = `n=${user},r=nonce`;
  const first = await client.command(`AUTH ${mechanism} ${btoa(`${flag},,${bare}`)}`);
  if (!first.startsWith("334")) return { code: first.slice(0, 3) };
  const challenge = atob(first.slice(4));
  const [nonce, salt, iterations] = challenge.split(",").map((part) => part.slice(2));
  const salted = pbkdf2Sync(PASSWORD, Buffer.from(salt, "base64"), +iterations, 32, "sha256");
  const key = createHmac("sha256", salted).update("Client Key").digest();
  const binding = Buffer.concat([Buffer.from(`${flag},,`), channel]).toString("base64");
  const signed = `c=${binding},r=${nonce}`;
  const signature = createHmac("sha256", createHash("sha256").update(key).digest())
    .update([bare, challenge, signed].join())
    .digest();
  const proof = Buffer.from(key.map((byte, at) => byte ^ signature[at])).toString("base64");
  let reply = await client.command(btoa(`${signed},p=${proof}`));
  if (reply.startsWith("334")) reply = await client.command("");
  return { code: reply.slice(0, 3), salt, iterations };
}

export const given = (password: string) => ({ password: async () => password });

/** As the web page reaches users. */
export function manager({ running: { parts } }: TestServer) {
  return new UserManager(serverSources(parts.config, parts.store, parts.accounts.users));
}

/** For a config whose server is not running. */
export async function setOwnPassword(configPath: string, user: string, password: string) {
  const config = await loadConfig(configPath);
  const store = await Store.open(config.data_dir, Date.now, config.store.url);
  const users = new Users(
    () => config,
    () => store.read("readUsers", undefined),
  );
  const manager = new UserManager(serverSources(() => config, store, users));
  await manager.setOwnPassword(user, password).finally(() => store.close());
}
