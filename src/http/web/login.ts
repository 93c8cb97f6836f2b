import { type Context, Hono } from "hono";
import { deleteCookie, getCookie, setCookie } from "hono/cookie";
import { html } from "hono/html";
import type { CookieOptions } from "hono/utils/cookie";
import type { Hold } from "../../accounts/throttle.ts";
import { type Caller, isPrivate, UNKNOWN_IP } from "../caller.ts";
import type { App, HttpDependencies } from "../route.ts";
import { barePage } from "./layout.ts";
import { type Html, notice } from "./page.ts";
import { openSession } from "./sessions.ts";

export type WebContext = Context<{ Bindings: Caller }>;

const COOKIE = "pillarbox";

/** The prefix `__Host-` keeps a neighbouring site from planting one. */
function cookieOptions({ env: { secure } }: WebContext): CookieOptions {
  return {
    httpOnly: true,
    sameSite: "Lax",
    path: "/",
    secure,
    prefix: secure ? "host" : undefined,
  };
}

export function readCookie(context: WebContext): string | undefined {
  if (!isPrivate(context.env)) return undefined;
  return context.env.secure ? getCookie(context, COOKIE, "host") : getCookie(context, COOKIE);
}

export function forgetCookie(context: WebContext): void {
  deleteCookie(context, COOKIE, cookieOptions(context));
}

function loginForm(user = "", problem?: string): Html {
  return html`${problem && notice("bad", problem)}
  <form method="post" action="/login" class="stack">
    <label>Mail address
      <input name="user" value="${user}" required autofocus inputmode="email" autocomplete="username" autocapitalize="none" spellcheck="false">
    </label>
    <label>Password
      <input name="password" type="password" required autocomplete="current-password">
    </label>
    <button class="primary">Log in</button>
  </form>`;
}

/** In place of the form, so that no password is typed. */
function needsTls({ config, listening }: HttpDependencies): Html {
  const port = listening().find(({ name }) => name === "https")?.address.port;
  const url = port && new URL(`https://${config().hostname}:${port}/`).href;
  const advice = url
    ? html`<p>Go to <a href="${url}">${url}</a>.</p>`
    : html`<p>The admin can set <code>listen.https</code>, or name a proxy with TLS in <code>http.proxy_networks</code>.</p>`;
  return html`${notice("warn", "Passwords are taken only over HTTPS.")}${advice}`;
}

function describeHold({ cause, retryAfter }: Hold, { ip }: Caller): string {
  const minutes = Math.ceil((retryAfter ?? 0) / 60_000);
  const time = minutes === 1 ? "a minute" : `${minutes} minutes`;
  const advice = `Try again in ${time}, or use an app password.`;
  if (cause === "slowed")
    return `There were too many wrong passwords, so logins are slowed. ${advice}`;
  const reason =
    cause === "locked"
      ? `Too many wrong passwords came from your network address, so this account is locked for it. ${advice}`
      : "Your network address is banned. Try again later.";
  return ip === UNKNOWN_IP
    ? `${reason} Everyone behind this proxy shares one address. To tell them apart, the admin can name it in http.proxy_networks.`
    : reason;
}

export function loginRoutes(dependencies: HttpDependencies): App {
  let hasWarned = false;
  const warnOfProxy = ({ ip, log }: Caller): void => {
    if (ip !== UNKNOWN_IP || hasWarned) return;
    hasWarned = true;
    log.warn(
      "clients of a proxy share one ban, unless it is in http.proxy_networks and names them",
    );
  };
  const page = (content: Html): Html => barePage("Log in", dependencies.config().hostname, content);
  return new Hono<{ Bindings: Caller }>()
    .get("/login", (context) =>
      context.html(page(isPrivate(context.env) ? loginForm() : needsTls(dependencies))),
    )
    .post("/login", async (context) => {
      if (!isPrivate(context.env)) return context.html(page(needsTls(dependencies)), 403);
      warnOfProxy(context.env);
      const fields = new URLSearchParams(await context.req.text());
      const user = fields.get("user") ?? "";
      const password = fields.get("password") ?? "";
      const result = await openSession(dependencies, { user, password }, context.env);
      if ("cookie" in result) {
        setCookie(context, COOKIE, result.cookie, cookieOptions(context));
        return context.redirect("/", 303);
      }
      if (result.outcome === "refused") {
        return context.html(page(loginForm(user, "Wrong address or password.")), 403);
      }
      const hold = result.outcome === "unavailable" ? result.hold : undefined;
      if (!hold || hold.cause === "busy") {
        const problem = "Logins cannot be checked just now. Try again later.";
        return context.html(page(loginForm(user, problem)), 503);
      }
      if (hold.retryAfter) context.header("Retry-After", `${Math.ceil(hold.retryAfter / 1000)}`);
      return context.html(page(loginForm(user, describeHold(hold, context.env))), 429);
    });
}
