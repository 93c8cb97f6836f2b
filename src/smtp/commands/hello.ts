import { saslMechanisms } from "../../accounts/sasl.ts";
import { askCheckers } from "../checks.ts";
import { isHidden } from "../keywords.ts";
import { type Reply, reply } from "../reply.ts";
import type { SmtpState } from "../state.ts";
import { offersEtrn } from "./etrn.ts";
import { offersXclient, offersXforward, XCLIENT_NAMES, XFORWARD_NAMES } from "./xclient.ts";

const MAX_NAME_LENGTH = 255;

function extensions(state: SmtpState): string[] {
  const { dependencies, client, role } = state;
  const { connection } = client;
  const offered = ["PIPELINING", `SIZE ${dependencies.config().smtp.max_message_size}`];
  offered.push(connection.tls ? "REQUIRETLS" : "STARTTLS");
  const mechanisms = role === "submission" ? saslMechanisms(dependencies.accounts, client) : [];
  if (mechanisms.length > 0) offered.push(`AUTH ${mechanisms.join(" ")}`);
  if (offersEtrn(state)) offered.push("ETRN");
  if (state.trusted) offered.push("XVERP");
  if (offersXclient(state)) offered.push(`XCLIENT ${XCLIENT_NAMES.join(" ")}`);
  if (offersXforward(state)) offered.push(`XFORWARD ${XFORWARD_NAMES.join(" ")}`);
  offered.push("ENHANCEDSTATUSCODES", "8BITMIME", "DSN", "SMTPUTF8", "CHUNKING");
  return offered.filter((line) => !isHidden(state, line.split(" ", 1)[0] ?? ""));
}

/** Any name is taken: devices send all sorts, and RFC 5321 §4.1.4 lets none refuse mail. */
export async function hello(state: SmtpState, argument: string, extended: boolean): Promise<Reply> {
  const [name = ""] = argument.split(" ");
  if (name === "" || name.length > MAX_NAME_LENGTH) {
    return reply(501, "5.5.4", `Syntax: ${extended ? state.greetingVerb : "HELO"} hostname`);
  }
  await state.endTransaction();
  const { HELO, PROTO } = state.xclient ?? {};
  state.greeting = { name: HELO || name, extended: PROTO ? /^E/i.test(PROTO) : extended };
  const refusal = await askCheckers(state, (checker) => checker.helo?.());
  if (refusal) {
    state.greeting = undefined;
    return refusal;
  }
  const { hostname } = state.dependencies.config();
  return { code: 250, text: [hostname, ...(extended ? extensions(state) : [])].join("\n") };
}
