import { saslMechanisms } from "../../accounts/sasl.ts";
import { askCheckers } from "../checks.ts";
import { type Reply, reply } from "../reply.ts";
import type { SmtpState } from "../state.ts";
import { offersEtrn } from "./etrn.ts";

const MAX_NAME_LENGTH = 255;

function extensions(state: SmtpState): string[] {
  const { dependencies, visit, role } = state;
  const { connection } = visit;
  const offered = ["PIPELINING", `SIZE ${dependencies.config().smtp.max_message_size}`];
  offered.push(connection.tls ? "REQUIRETLS" : "STARTTLS");
  const mechanisms = role === "submission" ? saslMechanisms(dependencies.accounts, visit) : [];
  if (mechanisms.length > 0) offered.push(`AUTH ${mechanisms.join(" ")}`);
  if (offersEtrn(state)) offered.push("ETRN");
  if (state.trusted) offered.push("XVERP");
  return [...offered, "ENHANCEDSTATUSCODES", "8BITMIME", "DSN", "SMTPUTF8", "CHUNKING"];
}

/** Any name is taken: devices send all sorts, and RFC 5321 §4.1.4 lets none refuse mail. */
export async function hello(state: SmtpState, argument: string, extended: boolean): Promise<Reply> {
  const [name = ""] = argument.split(" ");
  if (name === "" || name.length > MAX_NAME_LENGTH) {
    return reply(501, "5.5.4", `Syntax: ${extended ? state.greetingVerb : "HELO"} hostname`);
  }
  await state.endTransaction();
  state.greeting = { name, extended };
  const refusal = await askCheckers(state, (checker) => checker.helo?.());
  if (refusal) {
    state.greeting = undefined;
    return refusal;
  }
  const { hostname } = state.dependencies.config();
  return { code: 250, text: [hostname, ...(extended ? extensions(state) : [])].join("\n") };
}
