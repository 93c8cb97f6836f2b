// Lists or ends one user's connections when a command asks through the store.
import { errorText } from "../log/logger.ts";
import { Shelf } from "../store/kept/shelf.ts";
import {
  answerKind,
  type ConnectionRequest,
  type OpenConnection,
  REQUEST_KIND,
  REQUEST_LIFETIME_MS,
} from "../store/logins/connections.ts";
import type { ClientConnections } from "./client-connections.ts";
import type { Parts } from "./parts.ts";

/** Returns the function that stops it. */
export async function answerConnectionRequests(
  { store, accounts, log, now }: Parts,
  clients: ClientConnections,
): Promise<() => void> {
  // Those from before the start are about connections that are gone.
  let seen = new Map(await store.read("listKept", REQUEST_KIND));
  let looking = Promise.resolve();
  let isStopped = false;

  function warn(error: unknown): void {
    if (!isStopped) log.warn({ error: errorText(error) }, "cannot answer a command");
  }

  async function answer({ id, account, end }: ConnectionRequest): Promise<void> {
    // A master's connection belongs to the master too, not only to the user whom it acts as.
    const own = clients.loggedIn.filter(
      ({ client, user }) =>
        user === account || accounts.sessionOf(client)?.identity.name === account,
    );
    const listed = own.map(({ client, listener }) => ({
      listener,
      ip: client.connection.remoteIp,
    }));
    if (end) {
      for (const { client } of own.filter(({ client }) => !client.stopping.aborted)) {
        client.log.info({ user: account }, "logged out by a command");
        client.dismiss("The account has changed, log in again");
      }
      await Promise.all(own.map(({ client }) => client.ended));
    }
    const answers = new Shelf<OpenConnection[]>(store, answerKind(id));
    await answers.put(crypto.randomUUID(), listed, now() + REQUEST_LIFETIME_MS);
  }

  async function look(): Promise<void> {
    const requests = new Map(await store.read("listKept", REQUEST_KIND));
    for (const [id, text] of requests) {
      if (!seen.has(id)) answer(JSON.parse(text) as ConnectionRequest).catch(warn);
    }
    seen = requests;
  }

  const unsubscribe = store.events.subscribe("connection-requests", () => {
    looking = looking.then(look).catch(warn);
  });
  return () => {
    isStopped = true;
    unsubscribe();
  };
}
