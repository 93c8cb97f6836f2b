// The pages about who may come in: users, and bans.
import { html } from "hono/html";
import { addBan, removeBan, showBans } from "../../../accounts/bans.ts";
import { listUserUsage } from "../../../accounts/directories/chain.ts";
import { parseDuration } from "../../../config/values.ts";
import { refuse } from "../../exchange.ts";
import {
  empty,
  field,
  form,
  formatCount,
  type Html,
  notice,
  type Page,
  type PageRequest,
  queried,
  table,
  usageMeter,
  when,
} from "../page.ts";

const USERS_SHOWN = 200;

export const usersPage: Page = {
  path: "/admin/users",
  title: "Users",
  async show(request): Promise<Html> {
    const { accounts, store } = request;
    const term = queried(request, "q");
    const everyone = await listUserUsage(accounts.directories, await store.read("listUsage", 0));
    const users = everyone
      .filter(({ name }) => name.includes(term.toLowerCase()))
      .sort((one, other) => other.bytes - one.bytes);
    const rows = users
      .slice(0, USERS_SHOWN)
      .map((user) => [
        html`<bdi>${user.name}</bdi>`,
        usageMeter(user, user.quota),
        user.source ?? "nowhere: removed",
      ]);
    const search = html`<form class="card row" role="search">
      <label>The ${USERS_SHOWN} largest of ${formatCount(everyone.length)} mailboxes are shown. Find another
        <input type="search" name="q" value="${term}">
      </label>
      <button>Search</button>
    </form>`;
    return html`${everyone.length > USERS_SHOWN && search}
      ${rows.length > 0 ? table(["User", "Storage", "Defined in"], rows) : empty("No user matches.")}`;
  },
};

const BANS_SHOWN = 200;

async function add(request: PageRequest): Promise<Html> {
  const { store, config, now, log } = request;
  const length = field(request, "for");
  const time = length ? parseDuration(length) : undefined;
  if (length && time === undefined) throw refuse(400, "Expected a time such as 30m, 4h or 5d.");
  const wanted = { network: field(request, "network"), reason: field(request, "reason"), time };
  const { network } = await addBan(store, config(), wanted, now());
  log.info({ network }, "ban added");
  return notice("good", `Banned ${network}.`);
}

async function lift({ store, now, log }: PageRequest, written: string): Promise<Html> {
  const { network, within } = await removeBan(store, written, now());
  log.info({ network }, "ban removed");
  if (within) return notice("warn", `${network} is still banned as part of ${within}.`);
  return notice("good", `Lifted the ban on ${network}.`);
}

const NEW_BAN = html`<label>Address or network <input name="network" required placeholder="192.0.2.0/24"></label>
  <label>For <select name="for">
    <option value="1h">an hour</option>
    <option value="1d" selected>a day</option>
    <option value="30d">30 days</option>
    <option value="">good</option>
  </select></label>
  <label>Reason <small>optional</small><input name="reason" maxlength="200"></label>
  <button class="primary">Ban</button>`;

export const bansPage: Page = {
  path: "/admin/bans",
  title: "Bans",
  async show(request): Promise<Html> {
    const now = request.now();
    const bans = await showBans(request.store, now);
    const rows = bans
      .slice(-BANS_SHOWN)
      .reverse()
      .map(({ network, reason, automatic, expires }) => [
        html`<code>${network}</code>`,
        reason || (automatic ? "automatic" : "by hand"),
        expires ? when(Date.parse(expires), now) : "never",
        form(request, html`<button name="lift" value="${network}">Lift</button>`, "actions"),
      ]);
    return html`${form(request, NEW_BAN, "card row")}
      ${rows.length > 0 ? table(["Network", "Reason", "Ends", ""], rows) : empty("No one is banned.")}
      ${bans.length > BANS_SHOWN && html`<p class="muted">These are the newest of ${formatCount(bans.length)}. <code>pillarbox ban list</code> shows all.</p>`}`;
  },
  act(request): Promise<Html> {
    const network = request.fields.get("lift");
    return network === null ? add(request) : lift(request, network);
  },
};
