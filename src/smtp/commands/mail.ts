import type { MailRequest } from "../../intake/origin.ts";
import { MailTransaction } from "../../intake/transaction.ts";
import { DEFAULT_VERP_DELIMITERS, formatAddress, parseAddress } from "../../message/address.ts";
import { decodeXtext, type MessageDsn } from "../../message/dsn-parameters.ts";
import { isSuccess } from "../../message/verdict.ts";
import { allowOnly, parsePathArgument, readParameter } from "../path.ts";
import { CommandError, type Reply, reply } from "../reply.ts";
import type { SmtpState } from "../state.ts";

/** RFC 3207 §4 */
const NEEDS_TLS = reply(530, "5.7.0", "Must issue a STARTTLS command first");

/** `ownDomain` completes a bare name such as `root`, which only our own clients may use. */
function parseRequest(
  argument: string,
  ownDomain: string | undefined,
  isLoggedIn: boolean,
): MailRequest {
  const { path, parameters } = parsePathArgument(argument, "FROM");
  const isBare = ownDomain !== undefined && !path.includes("@");
  const sender = path === "" ? undefined : parseAddress(isBare ? `${path}@${ownDomain}` : path);
  if (path !== "" && !sender) throw new CommandError(501, "5.1.7", "Bad sender address syntax");

  // AUTH must be taken, and need not be believed (RFC 4954 §5).
  allowOnly(parameters, [
    "SIZE",
    "BODY",
    "SMTPUTF8",
    "RET",
    "ENVID",
    "AUTH",
    "REQUIRETLS",
    ...(ownDomain ? ["XVERP"] : []),
  ]);
  // Whether there are 8-bit bytes is seen from the content itself.
  readParameter(parameters, "BODY", /^(?:7BIT|8BITMIME)$/i);
  const size = readParameter(parameters, "SIZE", /^\d{1,20}$/);
  const ret = readParameter(parameters, "RET", /^(?:FULL|HDRS)$/i)?.toUpperCase();
  const verp = readParameter(parameters, "XVERP", /^(?:[-=+]{2})?$/);
  const submitter = isLoggedIn
    ? parseAddress(decodeXtext(parameters.get("AUTH") ?? ""))
    : undefined;
  return {
    sender,
    verp: verp === "" ? DEFAULT_VERP_DELIMITERS : verp,
    submitter: submitter && formatAddress(submitter),
    declaredSize: size === undefined ? undefined : Number(size),
    smtpUtf8: readParameter(parameters, "SMTPUTF8", /^$/) !== undefined,
    requireTls: readParameter(parameters, "REQUIRETLS", /^$/) !== undefined,
    dsn: {
      ret: ret as MessageDsn["ret"],
      envelopeId: readParameter(parameters, "ENVID", /^(?:[!-*,-<>-~]|\+[2-7][\dA-F]){1,100}$/i),
    },
  };
}

export async function mail(state: SmtpState, argument: string): Promise<Reply> {
  const { dependencies, client, account, trusted, greeting } = state;
  const { remoteIp: ip, tls, requiresTls, requiresLogin } = client.connection;
  if (requiresTls && !tls) return NEEDS_TLS;
  if (state.role === "submission" && !account && (requiresLogin || !trusted)) {
    return reply(530, "5.7.0", "Authentication required");
  }

  const ownDomain = account || trusted ? dependencies.config().domains[0] : undefined;
  const request = parseRequest(argument, ownDomain, account !== undefined);
  if (request.requireTls && !tls) return NEEDS_TLS;
  const { name: helo = "", extended = false } = greeting ?? {};
  const origin = { ip, helo, extended, tls, account, trusted, byLmtp: state.role === "lmtp" };
  if (state.role === "reinject") Object.assign(origin, { trusted: true, reinjected: true });
  let log = account ? client.log.child({ user: account.name }) : client.log;
  if (state.forwarded) {
    const { ADDR: ip = "", HELO: helo = "", PROTO: protocol = "", IDENT: id } = state.forwarded;
    Object.assign(origin, { forwarded: { ip, helo, protocol } });
    log = log.child({ original_ip: ip || undefined, original_queue_id: id || undefined });
  }
  const transaction = new MailTransaction(dependencies, origin, request, log, state.checks);
  const verdict = await transaction.begin();
  if (isSuccess(verdict)) state.transaction = transaction;
  else await transaction[Symbol.asyncDispose]();
  return verdict;
}
