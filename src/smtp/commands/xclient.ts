// XCLIENT: a proxy becomes its client. XFORWARD: a filter says, for the log, whose mail it has.
import { parseAddress } from "../../message/address.ts";
import { inNetworks } from "../../message/ip.ts";
import { UNKNOWN_CLIENT } from "../../net/proxy-header.ts";
import { TOO_MANY_FOR_USER } from "../../net/service.ts";
import { parseAttributes } from "../attributes.ts";
import { greet } from "../greeting.ts";
import { farewell, type Reply, reply } from "../reply.ts";
import type { SmtpState } from "../state.ts";

export const XCLIENT_NAMES = "NAME ADDR PORT PROTO HELO LOGIN DESTADDR DESTPORT".split(" ");
export const XFORWARD_NAMES = "NAME ADDR PORT PROTO HELO IDENT SOURCE".split(" ");

const NOT_AUTHORIZED = reply(550, "5.7.0", "Insufficient authorization");
const UNDER_WAY = reply(503, "5.5.1", "A message is under way: send RSET first");

/** Once the client's address is given, it is the client who speaks, whatever that address is. */
export function offersXclient({ xclient, dependencies, client, role }: SmtpState): boolean {
  if (role !== "mx" && role !== "submission") return false;
  if (xclient) return xclient.ADDR === undefined;
  return inNetworks(client.connection.remoteIp, dependencies.config().smtp.xclient_networks);
}

export function offersXforward({ dependencies, client, role }: SmtpState): boolean {
  const networks = dependencies.config().smtp.xforward_networks;
  return role === "reinject" || inNetworks(client.connection.remoteIp, networks);
}

export async function xclient(state: SmtpState, argument: string): Promise<Reply> {
  if (!offersXclient(state)) return NOT_AUTHORIZED;
  if (state.transaction) return UNDER_WAY;
  const given = { ...state.xclient, ...parseAttributes(argument, XCLIENT_NAMES) };
  if (given.PROTO && !/^E?SMTP$/i.test(given.PROTO)) {
    return reply(501, "5.5.4", "Bad PROTO attribute");
  }
  const { dependencies, client } = state;
  const { LOGIN: login } = given;
  const [domain] = dependencies.config().domains;
  const address = login && parseAddress(login.includes("@") ? login : `${login}@${domain}`);
  const account = address ? await dependencies.accounts.find(address) : undefined;
  // A proxy that went on regardless would pass its client off as itself.
  if (login && !account) return farewell(reply(550, "5.7.8", "LOGIN names no account"));

  const isAdmitted = client.becomeClient({
    remoteIp: given.ADDR || UNKNOWN_CLIENT.remoteIp,
    remotePort: Number(given.PORT ?? 0),
    localIp: given.DESTADDR || client.connection.localIp,
    localPort: Number(given.DESTPORT || client.connection.localPort),
  });
  if (!isAdmitted) return farewell(reply(421, "4.7.0", "Too many connections, try again later"));
  if (account) {
    if (!(await dependencies.accounts.admitFromProxy(account.name, client))) {
      return farewell(reply(550, "5.7.8", "LOGIN names a disabled account"));
    }
    if (!client.admitUser(account.name)) return farewell(reply(421, "4.7.0", TOO_MANY_FOR_USER));
  }
  state.xclient = given;
  state.account = account;
  state.mechanism = "XCLIENT";
  state.forwarded = undefined;
  state.greeting = undefined;
  await state.restartChecks();
  return greet(state);
}

export function xforward(state: SmtpState, argument: string): Reply {
  if (!offersXforward(state)) return NOT_AUTHORIZED;
  if (state.transaction) return UNDER_WAY;
  state.forwarded = { ...state.forwarded, ...parseAttributes(argument, XFORWARD_NAMES) };
  return reply(250, "2.0.0", "OK");
}
