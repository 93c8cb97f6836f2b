import type { MailTransaction } from "../../intake/transaction.ts";
import { parseAddress } from "../../message/address.ts";
import type { NotifyCondition, RecipientDsn } from "../../message/dsn-parameters.ts";
import { allowOnly, parsePathArgument, readParameter } from "../path.ts";
import { type Reply, reply } from "../reply.ts";
import type { SmtpState } from "../state.ts";

// RFC 3461 §4.1 and §4.2; RFC 6533 §3 lets ORCPT go beyond ASCII.
const NOTIFY = /^(?:NEVER|(?:SUCCESS|FAILURE|DELAY)(?:,(?:SUCCESS|FAILURE|DELAY)){0,2})$/i;
const ORCPT = /^[\w-]{1,32};[!-~\u00a0-\u{10ffff}]{1,500}$/u;

function readDsn(parameters: ReadonlyMap<string, string>): RecipientDsn {
  allowOnly(parameters, ["NOTIFY", "ORCPT"]);
  const notify = readParameter(parameters, "NOTIFY", NOTIFY)?.toUpperCase().split(",");
  return {
    notify: notify?.filter((word) => word !== "NEVER") as NotifyCondition[] | undefined,
    originalRecipient: readParameter(parameters, "ORCPT", ORCPT),
  };
}

export async function rcpt(
  state: SmtpState,
  argument: string,
  transaction: MailTransaction,
): Promise<Reply> {
  const { path, parameters } = parsePathArgument(argument, "TO");
  // Anyone may write to a bare `postmaster` (RFC 5321 §4.1.1.3).
  const mayBeBare = state.account || state.trusted || path.toLowerCase() === "postmaster";
  const [domain] = state.dependencies.config().domains;
  const address = parseAddress(mayBeBare && !path.includes("@") ? `${path}@${domain}` : path);
  if (!address) return reply(501, "5.1.3", "Bad recipient address syntax");
  return transaction.addRecipient(address, readDsn(parameters));
}
