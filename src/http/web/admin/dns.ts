import { html } from "hono/html";
import { type CheckedRecord, checkRecords } from "../../../authenticity/dns-check.ts";
import type { Html, Page } from "../page.ts";
import { badge, foreign, notice, type Tone } from "../parts.ts";

function toneOf({ status, required }: CheckedRecord): Tone {
  if (status === "ok") return "good";
  return required && status !== "unknown" ? "bad" : "warn";
}

function advice({ status, value, problem = "", fix = "", found }: CheckedRecord): Html {
  const wanted = value
    ? html`<code class="copy block">${value}</code>`
    : html`<p>This server's public address.</p>`;
  if (status === "missing") return wanted;
  return html`<p>${foreign(problem)}</p>
    ${found.map((text) => html`<div class="code muted">found: ${foreign(text)}</div>`)}
    <code class="block">${fix}</code>`;
}

function record(checked: CheckedRecord): Html {
  const { status, name, type, purpose, required } = checked;
  return html`<li><div>${badge(toneOf(checked), status)}</div>
    <div><span class="code"><strong>${type}</strong> ${name}</span>
      <small>${purpose}${!required && ", optional"}</small>
      ${status !== "ok" && advice(checked)}
    </div></li>`;
}

export const dnsPage: Page = {
  path: "/admin/dns",
  title: "DNS",
  async show({ config, resolver }): Promise<Html> {
    const records = await checkRecords(config(), resolver);
    const required = records.filter((one) => one.required);
    const good = required.filter(({ status }) => status === "ok").length;
    const domains = [...Map.groupBy(records, ({ domain }) => domain)].map(
      ([domain, own]) =>
        html`<section class="card"><h2>${domain}</h2><ul class="events records">${own.map(record)}</ul></section>`,
    );
    const summary = `${good} of the ${required.length} records that mail depends on are right.`;
    return html`${notice(good === required.length ? "good" : "warn", summary)}${domains}`;
  },
};
