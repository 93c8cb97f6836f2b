import type { Accounts } from "../accounts/accounts.ts";
import { mayLogInWithPassword } from "../accounts/sasl.ts";
import type { Config } from "../config/schema.ts";
import type { Service, Visit } from "../net/service.ts";
import type { Mailbox } from "../store/mail/mailbox-reads.ts";
import type { UidRange } from "../store/mail/message-reads.ts";
import type { Store } from "../store/store.ts";

export interface ImapDependencies {
  readonly config: () => Config;
  readonly store: Store;
  readonly accounts: Accounts;
  readonly now: () => number;
}

async function readWords({ connection, stopping }: Visit): Promise<string[]> {
  const words: string[] = [];
  while (words.length < 16) {
    const line = (await connection.readLine(4096, stopping)).toString();
    const literal = /\{(\d{1,3})(\+?)\}$/.exec(line);
    for (const [word, quoted] of line.slice(0, literal?.index).matchAll(/"([^"]*)"|\S+/g))
      words.push(quoted ?? word);
    if (!literal) break;
    if (!literal[2]) connection.write("+ OK\r\n");
    words.push((await connection.readExactly(Number(literal[1]))).toString());
  }
  return words;
}

async function fetchAll(store: Store, { connection }: Visit, mailbox: Mailbox): Promise<void> {
  let number = 0;
  for (let ranges: UidRange[] = [[1, mailbox.uidNext - 1]]; ranges.length > 0; ) {
    const { rows, rest } = await store.read("readMessages", {
      mailboxId: mailbox.id,
      ranges,
      detail: "content",
      expungedAfter: mailbox.highestModseq,
    });
    for (const [uid, , , , size, , trace = "", , file = null, data = null] of rows) {
      connection.write(
        Buffer.from(`* ${++number} FETCH (UID ${uid} BODY[] {${size}}\r\n${trace}`, "latin1"),
      );
      for await (const chunk of store.bodies.stream({ size: size - trace.length, file, data })) {
        connection.write(chunk);
        await connection.drained();
      }
      connection.write(")\r\n");
    }
    ranges = rest;
  }
}

async function converse({ store, accounts }: ImapDependencies, visit: Visit): Promise<void> {
  const { connection, log } = visit;
  let accountId: number | undefined;
  let mailbox: Mailbox | undefined;
  connection.write("* OK Pillarbox ready\r\n");
  for (;;) {
    const [tag, verb = "", first = "", second = ""] = await readWords(visit);
    const name = verb.toUpperCase();
    let succeeded = false;
    if (name === "LOGOUT") return connection.write(`* BYE Bye\r\n${tag} OK Done\r\n`);
    if (name === "LOGIN" && mayLogInWithPassword(connection)) {
      const result = await accounts.logIn(
        { user: first, password: second },
        { ip: connection.remoteIp, log },
      );
      if (result.outcome === "accepted")
        accountId =
          (await store.read("findAccountId", result.account.name)) ??
          (await store.write("ensureAccount", result.account.name));
      succeeded = result.outcome === "accepted";
    } else if (accountId && (name === "SELECT" || name === "EXAMINE")) {
      mailbox = await store.read("findMailbox", { accountId, name: first });
      succeeded = mailbox !== undefined;
    } else if (mailbox && `${name} ${first} ${second}` === "UID FETCH 1:*") {
      await fetchAll(store, visit, mailbox);
      succeeded = true;
    }
    connection.write(`${tag} ${succeeded ? "OK Done" : "NO Failed"}\r\n`);
  }
}

export function createImapService(dependencies: ImapDependencies): Service {
  return {
    serve: (visit) => converse(dependencies, visit),
    busyReply: "* BYE [UNAVAILABLE] Too many connections, try again later\r\n",
  };
}
