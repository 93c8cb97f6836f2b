// The commands that need no more than a few lines.
import { SHARED_PREFIX } from "../../store/mail/rights.ts";
import { describeSync, SYNC_ID_FIELD } from "../../store/sync/claims.ts";
import { formatCapabilities } from "../capabilities.ts";
import { ok, type Reply } from "../reply.ts";
import type { Request } from "../state.ts";

/** RFC 2971 §3.3 allows 30 pairs. */
const MAX_ID_STRINGS = 60;

export function capability({ state, reader }: Request): Reply {
  reader.end();
  state.output.untagged(formatCapabilities(state));
  return ok();
}

/** Also CHECK, because every change is on disk before its OK. */
export function noop({ state, reader }: Request): Reply {
  reader.end();
  // What another process wrote is announced a moment late, so ask the store regardless.
  if (state.view) state.view.stale = true;
  return ok();
}

export function logout({ state, reader }: Request): Reply {
  reader.end();
  state.logOut("Logging out");
  return ok();
}

/** RFC 2971. The version is not told. Another Pillarbox that syncs is told whether we do too. */
export async function id({ state, reader }: Request): Promise<Reply> {
  const isEmpty = reader.space().take("NIL");
  const told = isEmpty ? [] : await reader.list(() => reader.string(), MAX_ID_STRINGS);
  reader.end();
  const { user, store, dependencies } = state;
  const fields = ['"name" "Pillarbox"'];
  if (user && told.includes(SYNC_ID_FIELD)) {
    fields.push(await describeSync(store, dependencies.config(), user.account.name));
  }
  state.output.untagged(`ID (${fields.join(" ")})`);
  return ok();
}

/** RFC 2342 */
export function namespace({ state, reader }: Request): Reply {
  reader.end();
  state.output.untagged(`NAMESPACE (("" "/")) (("${SHARED_PREFIX}" "/")) NIL`);
  return ok();
}
