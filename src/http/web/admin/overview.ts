import { html } from "hono/html";
import { formatSize } from "../../../store/quota/format.ts";
import type { HealthChecks } from "../../dependencies.ts";
import { isHealthy, readStatus, type Status } from "../../status.ts";
import type { Html, Page, PageRequest } from "../page.ts";
import { badge, formatCount, when } from "../parts.ts";
import { trafficGraph } from "./graph.ts";

function tile(name: string, value: string | Html, remark: string | Html): Html {
  return html`<div class="card tile"><small>${name}</small><strong>${value}</strong><small>${remark}</small></div>`;
}

function sizeOf(bytes: number | undefined): string {
  return bytes === undefined ? "?" : formatSize(bytes);
}

function tiles(
  { checks, queue, mailboxBytes, freeBytes, connections }: Status,
  request: PageRequest,
): Html {
  const health = isHealthy(checks)
    ? html`<span class="good">Healthy</span>`
    : html`<span class="bad">Failing</span>`;
  const queued = queue ? formatCount(queue.waiting + queue.held) : "?";
  const oldest = queue?.oldestArrivedAt;
  const remark = oldest
    ? html`oldest ${when(oldest, request.now())}`
    : `${queue?.held ?? "?"} on hold`;
  const { http = 0, https = 0, ...forMail } = connections;
  const open = Object.values(forMail).reduce((sum, count) => sum + count, 0);
  return html`<div class="tiles">
    ${tile("Server", health, html`started ${when(request.counters.startedAt, Date.now())}`)}
    ${tile("Queue", html`<a href="/admin/queue">${queued}</a>`, remark)}
    ${tile("Mailboxes", html`<a href="/admin/users">${sizeOf(mailboxBytes)}</a>`, `${sizeOf(freeBytes)} free on disk`)}
    ${tile("Connections", formatCount(open), `and ${http + https} by HTTP`)}
  </div>`;
}

function check([name, { ok, problem, warning }]: [string, HealthChecks[string]]): Html {
  const state = ok
    ? badge(warning ? "warn" : "good", warning ?? "ok")
    : badge("bad", problem ?? "failing");
  return html`<li><span>${name}</span>${state}</li>`;
}

export const overviewPage: Page = {
  path: "/admin",
  title: "Overview",
  async show(request): Promise<Html> {
    const status = await readStatus(request);
    return html`${tiles(status, request)}
      ${await trafficGraph(request)}
      <section class="card">
        <div class="heading"><h2>Health</h2><small>Version ${status.version}</small></div>
        <ul class="checks">${Object.entries(status.checks).map(check)}</ul>
      </section>`;
  },
};
