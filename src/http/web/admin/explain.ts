import { html } from "hono/html";
import {
  explain,
  parseClientIp,
  resultOf,
  type Step,
  type Trial,
  trialClient,
} from "../../../intake/explain.ts";
import { createLogger } from "../../../log/logger.ts";
import { type Address, formatAddressLiteral, parseAddress } from "../../../message/address.ts";
import { formatVerdict, isPermanent, isSuccess } from "../../../message/verdict.ts";
import { refuse } from "../../exchange.ts";
import { field, foreign, form, type Html, notice, type Page, type PageRequest } from "../page.ts";

function readAddress(text: string): Address {
  const address = parseAddress(text.replace(/^<(.*)>$/, "$1"));
  if (address) return address;
  throw refuse(400, `Expected a mail address, not "${text}".`);
}

async function readTrial(request: PageRequest): Promise<Trial> {
  const ip = parseClientIp(field(request, "client"));
  if (!ip) throw refuse(400, "The client needs an IP address, such as 192.0.2.1.");
  const user = field(request, "user");
  const account = user ? await request.accounts.find(readAddress(user)) : undefined;
  if (user && !account) throw refuse(400, `${user} is no user.`);
  const helo = field(request, "helo") || formatAddressLiteral(ip);
  const from = field(request, "from");
  const message = field(request, "message");
  return {
    ...trialClient(request.config(), ip, helo, account),
    sender: from === "" || from === "<>" ? undefined : readAddress(from),
    recipients: field(request, "to")
      .split(/[\s,]+/)
      .map(readAddress),
    content: message ? new Blob([message, "\r\n"]).stream() : undefined,
  };
}

function step({ type, text, rule }: Step): Html {
  if (type === "command") return html`<li class="command">${foreign(text)}</li>`;
  return html`<li><small>${type}</small> <span>${foreign(text)} ${rule && html`<small>(${rule})</small>`}</span></li>`;
}

export const explainPage: Page = {
  path: "/admin/explain",
  title: "Explain",
  async show(request): Promise<Html> {
    const input = (name: string, label: string, remark: string, example: string): Html =>
      html`<label>${label} <small>${remark}</small>
        <input name="${name}" value="${field(request, name)}" placeholder="${example}" autocapitalize="none" spellcheck="false">
      </label>`;
    const inputs = html`<div class="row">
        ${input("client", "Client's IP address", "", "192.0.2.1")}
        ${input("helo", "Its greeting", "optional", "mx.example.net")}
      </div>
      <div class="row">
        ${input("from", "From", "empty for a bounce", "ann@example.net")}
        ${input("to", "To", "one or more", request.user.name)}
      </div>
      ${input("user", "Logged in as", "optional", "")}
      <label>Message with its header <small>optional, up to about 20KB</small>
        <textarea class="code" name="message" rows="5">${field(request, "message")}</textarea>
      </label>
      <div><button class="primary">Explain</button></div>`;
    return html`<p>See what would happen to a message, and which rules decide. Nothing is stored or sent.</p>
      ${form(request, inputs, "card stack")}`;
  },
  async act(request): Promise<Html> {
    // On the server's log, a trial would show in traces.
    const silent = createLogger("silent", () => {});
    const { steps, verdict } = await explain(request, await readTrial(request), silent);
    const failure = isPermanent(verdict) ? "bad" : "warn";
    const isPartial =
      isSuccess(verdict) && steps.some(({ type, text }) => type === "reply" && /^[45]/.test(text));
    const result = `${resultOf(verdict)}${isPartial ? ", but not for every recipient" : ""}`;
    const summary = html`<strong>It would be ${result}:</strong> ${foreign(formatVerdict(verdict))}`;
    return html`${notice(isSuccess(verdict) && !isPartial ? "good" : failure, summary)}
      <ol class="card steps">${steps.map(step)}</ol>`;
  },
};
