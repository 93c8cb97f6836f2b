// GETQUOTA, GETQUOTAROOT and SETQUOTA (RFC 9208 §4.1). A user sees one root: that of their own mail.
import { parseSharedName } from "../../store/mail/rights.ts";
import { formatMailboxName, readMailboxName } from "../mailboxes.ts";
import { readStanding, type Standing } from "../quota.ts";
import { no, ok, type Reply } from "../reply.ts";
import type { UserRequest } from "../state.ts";

const ROOT = "User quota";

/** Storage is counted in units of 1024 bytes (RFC 9208 §5.1). */
function formatQuota({ usage, quota }: Standing): string {
  const kilobytes = (bytes: number): number => Math.ceil(bytes / 1024);
  const resources: string[] = [];
  if (quota.bytes) resources.push(`STORAGE ${kilobytes(usage.bytes)} ${kilobytes(quota.bytes)}`);
  if (quota.messages) resources.push(`MESSAGE ${usage.messages} ${quota.messages}`);
  return `QUOTA "${ROOT}" (${resources.join(" ")})`;
}

export async function getQuota({ state, reader, user }: UserRequest): Promise<Reply> {
  const root = await reader.space().string();
  reader.end();
  // Some clients ask for "" without having asked which roots there are.
  const standing = [ROOT, ""].includes(root) && (await readStanding(state, user.accountId));
  if (!standing) return no("[NONEXISTENT] No such quota root");
  state.output.untagged(formatQuota(standing));
  return ok();
}

/** The mailbox need not exist (RFC 9208 §4.1.2). How full another's account is, is not told. */
export async function getQuotaRoot(request: UserRequest): Promise<Reply> {
  const { state, reader, user } = request;
  const name = await readMailboxName(request);
  reader.end();
  const isOwn = !parseSharedName(name);
  const standing = isOwn && (await readStanding(state, user.accountId));
  state.output.untagged(
    `QUOTAROOT ${formatMailboxName(state, name)}${standing ? ` "${ROOT}"` : ""}`,
  );
  if (standing) state.output.untagged(formatQuota(standing));
  return ok();
}

export function setQuota(): Reply {
  return no("[NOPERM] Quotas are set in the server's configuration");
}
