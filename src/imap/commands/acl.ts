// RFC 4314 §3
import { parseAddressKey } from "../../message/address.ts";
import { fromByteString, toByteString } from "../../message/header.ts";
import {
  ALL_RIGHTS,
  domainGrantee,
  joinRights,
  parseSharedName,
  type RightsChange,
} from "../../store/mail/rights.ts";
import { formatMailboxName, readMailboxName, resolveMailbox } from "../mailboxes.ts";
import { CommandError, no, ok, type Reply, syntaxError } from "../reply.ts";
import { hasAnyRight } from "../rights.ts";
import type { UserRequest } from "../state.ts";
import { formatAtomOrString } from "../syntax/strings.ts";

const ANYONE = "anyone";

/** The rights of RFC 2086, which old clients still use (RFC 4314 §2.1.1). */
const OLD_RIGHTS: Record<string, string> = { c: "kx", d: "te" };

function formatRights(rights: string): string {
  const old = Object.entries(OLD_RIGHTS).filter(([, members]) => hasAnyRight(rights, members));
  return rights + old.map(([letter]) => letter).join("");
}

function parseRights(text: string): Pick<RightsChange, "mode" | "rights"> {
  const sign = /^[+-]/.exec(text)?.[0] ?? "";
  const letters = text.slice(sign.length).replace(/[cd]/g, (old) => OLD_RIGHTS[old] ?? "");
  if ([...letters].some((right) => !ALL_RIGHTS.includes(right))) {
    throw syntaxError(`The rights are ${formatRights(ALL_RIGHTS)}`);
  }
  const rights = joinRights(letters);
  if (sign === "") return { mode: "replace", rights };
  return { mode: sign === "+" ? "add" : "remove", rights };
}

function ownerOf({ user }: UserRequest, name: string): string {
  return parseSharedName(name)?.owner ?? user.account.name;
}

/** Whether the address is a user's is not checked, because the answer would tell who is one. */
function toGrantee(identifier: string, owner: string): string {
  // Domains on one server may be strangers to each other.
  if (identifier.toLowerCase() === ANYONE) return domainGrantee(owner);
  if (identifier.startsWith("-")) throw new CommandError(no("[CANNOT] Rights cannot be negative"));
  const account = parseAddressKey(fromByteString(identifier));
  if (account) return account;
  throw new CommandError(no(`[CANNOT] Share with a full address, or with ${ANYONE}`));
}

function formatGrantee(grantee: string): string {
  return grantee.startsWith("@") ? ANYONE : formatAtomOrString(toByteString(grantee));
}

async function change(request: UserRequest, takesRights: boolean): Promise<Reply> {
  const { state, reader } = request;
  const name = await readMailboxName(request);
  const identifier = await reader.space().string();
  const { mode, rights } = parseRights(takesRights ? await reader.space().string() : "");
  reader.end();

  const mailbox = await resolveMailbox(request, name, "a");
  const owner = ownerOf(request, name);
  const grantee = toGrantee(identifier, owner);
  if (owner.includes("/")) return no('[CANNOT] An address with "/" in it cannot share mailboxes');
  if (grantee === owner) {
    const keepsAll = mode === "add" || rights === (mode === "remove" ? "" : ALL_RIGHTS);
    return keepsAll ? ok() : no("[CANNOT] The owner always has every right");
  }
  await state.store.write("changeRights", { mailboxId: mailbox.id, grantee, mode, rights });
  state.client.log.info({ owner, mailbox: mailbox.name, grantee, mode, rights }, "rights changed");
  return ok();
}

export function setAcl(request: UserRequest): Promise<Reply> {
  return change(request, true);
}

export function deleteAcl(request: UserRequest): Promise<Reply> {
  return change(request, false);
}

export async function getAcl(request: UserRequest): Promise<Reply> {
  const { state, reader } = request;
  const name = await readMailboxName(request);
  reader.end();
  const mailbox = await resolveMailbox(request, name, "a");
  const grants = await state.store.read("listGrants", mailbox.id);
  const pairs = [{ grantee: ownerOf(request, name), rights: ALL_RIGHTS }, ...grants].map(
    ({ grantee, rights }) => `${formatGrantee(grantee)} ${formatRights(rights)}`,
  );
  state.output.untagged(`ACL ${formatMailboxName(state, name)} ${pairs.join(" ")}`);
  return ok();
}

export async function listRights(request: UserRequest): Promise<Reply> {
  const { state, reader } = request;
  const name = await readMailboxName(request);
  const identifier = await reader.space().string();
  reader.end();
  await resolveMailbox(request, name, "a");
  const owner = ownerOf(request, name);
  const all = formatRights(ALL_RIGHTS);
  const rights = toGrantee(identifier, owner) === owner ? all : `"" ${[...all].join(" ")}`;
  const subject = `${formatMailboxName(state, name)} ${formatAtomOrString(identifier)}`;
  state.output.untagged(`LISTRIGHTS ${subject} ${rights}`);
  return ok();
}

export async function myRights(request: UserRequest): Promise<Reply> {
  const { state, reader } = request;
  const name = await readMailboxName(request);
  reader.end();
  const { rights } = await resolveMailbox(request, name, "");
  state.output.untagged(`MYRIGHTS ${formatMailboxName(state, name)} ${formatRights(rights)}`);
  return ok();
}
