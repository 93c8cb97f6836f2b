import { html } from "hono/html";
import { createAppPassword, isDeviceName } from "../../../accounts/app-passwords.ts";
import { refuse } from "../../failure.ts";
import { field, type Html, type Page, type PageRequest } from "../page.ts";
import { empty, form, notice, table, when } from "../parts.ts";

const NEEDS_OWN_PASSWORD =
  "You logged in with an app password. To change these, log in with your own.";

async function create(request: PageRequest): Promise<Html> {
  const { accounts, store, user, log } = request;
  const device = field(request, "device");
  if (!isDeviceName(device)) throw refuse(400, "Give the device a name of 1 to 64 characters.");
  const salting = await accounts.scram.salting(
    user.name,
    await accounts.directories.identify(user.name),
  );
  const password = await createAppPassword(store, user.name, device, salting);
  log.info({ device }, "app password added");
  return notice(
    "good",
    html`The password for <bdi>${device}</bdi> is
    <code class="copy secret">${password}</code> Enter it on that device now. It is not shown again.`,
  );
}

async function revoke({ store, user, log }: PageRequest, device: string): Promise<Html> {
  const removed = await store.write("removeAppPasswords", { account: user.name, device });
  if (!removed) throw refuse(404, "That device has no app password.");
  log.info({ device }, "app password removed");
  return notice("good", html`Revoked. <bdi>${device}</bdi> is logged out.`);
}

export const passwordsPage: Page = {
  path: "/account/passwords",
  title: "App passwords",
  async show(request): Promise<Html> {
    const { store, user, now } = request;
    if (user.byAppPassword) return empty(NEEDS_OWN_PASSWORD);
    const rows = (await store.read("listAppPasswords", user.name)).map(({ device, createdAt }) => [
      html`<bdi>${device}</bdi>`,
      when(createdAt, now()),
      form(
        request,
        html`<button class="danger" name="revoke" value="${device}">Revoke</button>`,
        "actions",
      ),
    ]);
    const newDevice = html`<label>Device <input name="device" required maxlength="64" placeholder="Phone"></label>
      <button class="primary">Make a password</button>`;
    return html`<p>Give each device a password of its own. If one is lost, revoke it and leave the others be.</p>
      ${form(request, newDevice, "card row")}
      ${rows.length > 0 ? table(["Device", "Made", ""], rows) : empty("You have no app passwords yet.")}`;
  },
  async act(request): Promise<Html> {
    if (request.user.byAppPassword) throw refuse(403, NEEDS_OWN_PASSWORD);
    const device = request.fields.get("revoke");
    return await (device === null ? create(request) : revoke(request, device));
  },
};
