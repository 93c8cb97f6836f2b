// Each verb, and the state in which it is allowed (RFC 5321 §4.1.4).

import type { MailTransaction } from "../intake/transaction.ts";
import { auth } from "./commands/auth.ts";
import { bdat, data } from "./commands/data.ts";
import { etrn } from "./commands/etrn.ts";
import { hello } from "./commands/hello.ts";
import { mail } from "./commands/mail.ts";
import { rcpt } from "./commands/rcpt.ts";
import { startTls } from "./commands/starttls.ts";
import { xclient, xforward } from "./commands/xclient.ts";
import { isHidden } from "./keywords.ts";
import { farewell, type Reply, reply } from "./reply.ts";
import type { SmtpState } from "./state.ts";

/** Returns its reply rather than writing it; STARTTLS alone has none left to give. */
export type Command = (state: SmtpState, argument: string) => Promise<Reply | undefined> | Reply;

/** RFC 2033 §4.1: neither protocol may be taken for the other. */
function greeting(verb: "EHLO" | "HELO" | "LHLO"): Command {
  return (state, argument) => {
    const isRight = (verb === "LHLO") === (state.role === "lmtp");
    if (!isRight) return reply(500, "5.5.1", `Send ${state.greetingVerb} on this port`);
    return hello(state, argument, verb !== "HELO");
  };
}

function betweenMessages(command: Command): Command {
  return (state, argument) => {
    if (!state.greeting) return reply(503, "5.5.1", `Send ${state.greetingVerb} first`);
    if (state.transaction) return reply(503, "5.5.1", "A message is under way: send RSET first");
    return command(state, argument);
  };
}

function unlessHidden(keyword: string, command: Command): Command {
  return (state, argument) =>
    isHidden(state, keyword)
      ? reply(502, "5.5.1", `${keyword} is not offered`)
      : command(state, argument);
}

function afterMail(
  command: (state: SmtpState, argument: string, transaction: MailTransaction) => Promise<Reply>,
): Command {
  return (state, argument) => {
    if (!state.transaction) return reply(503, "5.5.1", "Send MAIL first");
    if (state.chunking) return reply(503, "5.5.1", "Only BDAT may follow BDAT");
    return command(state, argument, state.transaction);
  };
}

async function reset(state: SmtpState): Promise<Reply> {
  await state.endTransaction();
  return reply(250, "2.0.0", "OK");
}

/** A web page can make a browser post to this port, with SMTP commands in the request's body. */
function refuseHttp(): Reply {
  return farewell(reply(521, "5.7.0", "This is a mail server"));
}

export const COMMANDS: ReadonlyMap<string, Command> = new Map<string, Command>([
  ["EHLO", greeting("EHLO")],
  ["HELO", greeting("HELO")],
  ["LHLO", greeting("LHLO")],
  ["STARTTLS", unlessHidden("STARTTLS", startTls)],
  ["AUTH", unlessHidden("AUTH", betweenMessages(auth))],
  ["MAIL", betweenMessages(mail)],
  ["RCPT", afterMail(rcpt)],
  ["DATA", afterMail(data)],
  ["BDAT", bdat],
  ["ETRN", unlessHidden("ETRN", betweenMessages(etrn))],
  ["XCLIENT", xclient],
  ["XFORWARD", xforward],
  ["RSET", reset],
  ["NOOP", () => reply(250, "2.0.0", "OK")],
  // RFC 5321 §7.3: the same answer for every name, so that it tells nothing.
  ["VRFY", () => reply(252, "2.0.0", "Send some mail and we will see")],
  ["EXPN", () => reply(502, "5.5.1", "EXPN is not offered")],
  ["HELP", () => reply(214, "2.0.0", "See RFC 5321")],
  ["QUIT", () => farewell(reply(221, "2.0.0", "Bye"))],
  ...["GET", "POST", "PUT", "CONNECT"].map((verb): [string, Command] => [verb, refuseHttp]),
]);
