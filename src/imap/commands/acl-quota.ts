// The commands of ACL (RFC 4314 §3) and QUOTA (RFC 9208 §4.1).

import { ALL_RIGHTS, hasAnyRight, joinRights, type QuotaUsage } from "../../mailbox/access.ts";
import { parseSharedName } from "../../mailbox/account.ts";
import { type AclChange, changeAcl, readAcl, toGrantee } from "../../mailbox/sharing.ts";
import { fromByteString, toByteString } from "../../message/header.ts";
import { formatMailboxName, openNamed, readMailboxName } from "../mailboxes.ts";
import { no, ok, type Reply, syntaxError } from "../reply.ts";
import type { UserRequest } from "../state.ts";
import { formatAtomOrString } from "../syntax/values.ts";

/** The rights of RFC 2086, which old clients still use (RFC 4314 §2.1.1). */
const OLD_RIGHTS: Record<string, string> = { c: "kx", d: "te" };

function formatRights(rights: string): string {
  const old = Object.entries(OLD_RIGHTS).filter(([, members]) => hasAnyRight(rights, members));
  return rights + old.map(([letter]) => letter).join("");
}

function parseRights(text: string): Pick<AclChange, "mode" | "rights"> {
  const sign = /^[+-]/.exec(text)?.[0] ?? "";
  const letters = text.slice(sign.length).replace(/[cd]/g, (old) => OLD_RIGHTS[old] ?? "");
  if ([...letters].some((right) => !ALL_RIGHTS.includes(right))) {
    throw syntaxError(`The rights are ${formatRights(ALL_RIGHTS)}`);
  }
  const rights = joinRights(letters);
  if (sign === "") return { mode: "replace", rights };
  return { mode: sign === "+" ? "add" : "remove", rights };
}

async function editAcl(request: UserRequest, takesRights: boolean): Promise<Reply> {
  const { state, reader } = request;
  const name = await readMailboxName(request);
  const identifier = await reader.space().string();
  const { mode, rights } = parseRights(takesRights ? await reader.space().string() : "");
  reader.end();

  const mailbox = await openNamed(request, name, "a");
  const grantee = await changeAcl(mailbox, {
    identifier: fromByteString(identifier),
    mode,
    rights,
  });
  const change = { owner: mailbox.owner, mailbox: mailbox.state.name, grantee, mode, rights };
  if (grantee) state.client.log.info(change, "rights changed");
  return ok();
}

export function setAcl(request: UserRequest): Promise<Reply> {
  return editAcl(request, true);
}

export function deleteAcl(request: UserRequest): Promise<Reply> {
  return editAcl(request, false);
}

export async function getAcl(request: UserRequest): Promise<Reply> {
  const { state, reader } = request;
  const name = await readMailboxName(request);
  reader.end();
  const mailbox = await openNamed(request, name, "a");
  const pairs = (await readAcl(mailbox)).map(
    ({ identifier, rights }) =>
      `${formatAtomOrString(toByteString(identifier))} ${formatRights(rights)}`,
  );
  state.output.untagged(`ACL ${formatMailboxName(state, name)} ${pairs.join(" ")}`);
  return ok();
}

export async function listRights(request: UserRequest): Promise<Reply> {
  const { state, reader } = request;
  const name = await readMailboxName(request);
  const identifier = await reader.space().string();
  reader.end();
  const mailbox = await openNamed(request, name, "a");
  const isOwner = toGrantee(mailbox, fromByteString(identifier)) === mailbox.owner;
  const all = formatRights(ALL_RIGHTS);
  const rights = isOwner ? all : `"" ${[...all].join(" ")}`;
  const subject = `${formatMailboxName(state, name)} ${formatAtomOrString(identifier)}`;
  state.output.untagged(`LISTRIGHTS ${subject} ${rights}`);
  return ok();
}

export async function myRights(request: UserRequest): Promise<Reply> {
  const { state, reader } = request;
  const name = await readMailboxName(request);
  reader.end();
  const { rights } = await openNamed(request, name);
  state.output.untagged(`MYRIGHTS ${formatMailboxName(state, name)} ${formatRights(rights)}`);
  return ok();
}

/** A user sees one root: that of their own mail. */
const ROOT = "User quota";

/** Storage is counted in units of 1024 bytes (RFC 9208 §5.1). */
function formatQuota({ usage, quota }: QuotaUsage): string {
  const kilobytes = (bytes: number): number => Math.ceil(bytes / 1024);
  const resources: string[] = [];
  if (quota.bytes) resources.push(`STORAGE ${kilobytes(usage.bytes)} ${kilobytes(quota.bytes)}`);
  if (quota.messages) resources.push(`MESSAGE ${usage.messages} ${quota.messages}`);
  return `QUOTA "${ROOT}" (${resources.join(" ")})`;
}

export async function getQuota({ state, reader, account }: UserRequest): Promise<Reply> {
  const root = await reader.space().string();
  reader.end();
  // Some clients ask for "" without having asked which roots there are.
  const usage = [ROOT, ""].includes(root) && (await account.readQuota());
  if (!usage) return no("[NONEXISTENT] No such quota root");
  state.output.untagged(formatQuota(usage));
  return ok();
}

/** The mailbox need not exist (RFC 9208 §4.1.2). How full another's account is, is not told. */
export async function getQuotaRoot(request: UserRequest): Promise<Reply> {
  const { state, reader, account } = request;
  const name = await readMailboxName(request);
  reader.end();
  const isOwn = !parseSharedName(name);
  const usage = isOwn && (await account.readQuota());
  state.output.untagged(`QUOTAROOT ${formatMailboxName(state, name)}${usage ? ` "${ROOT}"` : ""}`);
  if (usage) state.output.untagged(formatQuota(usage));
  return ok();
}

export function setQuota(): Reply {
  return no("[NOPERM] Quotas are set in the server's configuration");
}
