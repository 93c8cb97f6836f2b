import { showBans } from "../../accounts/bans/manage.ts";
import { hasLoggedIn } from "../../accounts/throttle/known-clients.ts";
import { UNKNOWN_IP } from "../../http/caller.ts";
import type { Store } from "../../store/store.ts";
import { type Finding, findingsOf } from "./finding.ts";

const FIX = "name the proxy in http.proxy_networks and have it set X-Forwarded-For";

/** A proxy that the config does not name shows only once its clients log in or earn a ban. */
export async function checkProxy(store: Store): Promise<Finding[]> {
  const { warning } = findingsOf("proxy");
  const bans = await showBans(store, Date.now());
  if (bans.some(({ network }) => network === UNKNOWN_IP)) {
    const detail = `${UNKNOWN_IP} is banned, which is every web client behind a proxy that names none`;
    return [warning(detail, `${FIX}, then: pillarbox ban remove ${UNKNOWN_IP}`)];
  }
  if (!(await hasLoggedIn(store, UNKNOWN_IP, Date.now()))) return [];
  const detail =
    "within 30 days, a web login came through a proxy that names no client, where a stranger can lock an account's logins";
  return [warning(detail, `${FIX}, unless that is done`)];
}
