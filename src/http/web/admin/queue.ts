import { html } from "hono/html";
import { decodeHeaderText } from "../../../message/decoding.ts";
import { firstValue, parseHeader } from "../../../message/header.ts";
import { queueName } from "../../../queue/queue-name.ts";
import type { ListedMessage, ListedRecipient } from "../../../store/queue/reads.ts";
import { formatSize } from "../../../store/quota/format.ts";
import type { Store } from "../../../store/store.ts";
import { refuse } from "../../failure.ts";
import { actOnQueued, flushAllQueued, type QueueAction } from "../../queue.ts";
import { field, type Html, type Page, type PageRequest, queried } from "../page.ts";
import { badge, empty, foreign, form, formatCount, notice, traceLink, when } from "../parts.ts";

const PAGE_SIZE = 25;
const RECIPIENTS_SHOWN = 5;
const HEADER_BYTES = 32 * 1024;
const SUBJECT_LENGTH = 200;

const DONE: Record<QueueAction, string> = {
  flush: "is being tried again",
  hold: "is on hold",
  release: "is released",
  requeue: "is being routed anew",
  delete: "is deleted",
};

async function readSubject(store: Store, id: string): Promise<string> {
  const body = (await store.read("readQueued", id))?.body;
  if (!body) return "";
  const start = await store.bodies.read(body, 0, Math.min(body.size, HEADER_BYTES));
  const [header] = start.toString("latin1").split("\r\n\r\n", 1);
  const subject = firstValue(parseHeader(`${header}\r\n`), "subject") ?? "";
  return decodeHeaderText(subject).slice(0, SUBJECT_LENGTH);
}

function recipient(
  { address, attempts, nextAttemptAt, delayReason }: ListedRecipient,
  now: number,
): Html {
  const tried = attempts === 1 ? "1 attempt" : `${attempts} attempts`;
  const next =
    nextAttemptAt !== undefined && html`, next ${when(Math.max(nextAttemptAt, now), now)}`;
  return html`<li>to ${foreign(address)} <small>${tried}${next}</small>
    ${delayReason && html`<div class="code muted">${foreign(delayReason)}</div>`}</li>`;
}

function actions(request: PageRequest, { message, held }: ListedMessage): Html {
  const button = (action: QueueAction, label: string): Html =>
    html`<button name="action" value="${action}">${label}</button>`;
  const buttons = html`<input type="hidden" name="id" value="${message.id}">
    ${held ? button("release", "Release") : [button("flush", "Try now"), button("hold", "Hold")]}
    ${button("requeue", "Requeue")}
    <details><summary class="button danger">Delete…</summary>
      <button class="danger filled" name="action" value="delete">Delete for good, with no bounce</button>
    </details>`;
  return form(request, buttons, "actions");
}

async function entry(request: PageRequest, listed: ListedMessage): Promise<Html> {
  const { message, size, recipients } = listed;
  const now = request.now();
  const state = queueName(listed);
  // A body that cannot be read must not hide the rest of the queue.
  const subject = await readSubject(request.store, message.id).catch(() => "(cannot be read)");
  const more = recipients.length - RECIPIENTS_SHOWN;
  return html`<article class="card">
    <div class="heading"><h2>${foreign(subject || "(no subject)")}</h2>${badge(state === "deferred" ? "warn" : "plain", state)}</div>
    <p class="muted">${traceLink(message.id)} · ${when(message.arrivedAt, now)} · ${formatSize(size)}</p>
    <ul class="lines">
      <li>from ${foreign(message.sender || "MAILER-DAEMON")}</li>
      ${recipients.slice(0, RECIPIENTS_SHOWN).map((one) => recipient(one, now))}
      ${more > 0 && html`<li>and ${formatCount(more)} more</li>`}
    </ul>
    ${actions(request, listed)}
  </article>`;
}

export const queuePage: Page = {
  path: "/admin/queue",
  title: "Queue",
  async show(request): Promise<Html> {
    const { store } = request;
    const { waiting, held } = await store.read("summarizeQueue", undefined);
    if (waiting + held === 0) return empty("The queue is empty.");
    const listed = await store.read("listQueue", {
      after: queried(request, "after"),
      limit: PAGE_SIZE + 1,
    });
    const shown = listed.slice(0, PAGE_SIZE);
    const entries: Html[] = [];
    for (const one of shown) entries.push(await entry(request, one));
    const next = listed.length > PAGE_SIZE && shown.at(-1)?.message.id;
    return html`<div class="heading">
        <p>${formatCount(waiting)} waiting, ${formatCount(held)} on hold</p>
        ${form(request, html`<button name="action" value="flush-all">Try all now</button>`)}
      </div>
      ${entries}
      ${next && html`<p><a class="button" href="?after=${next}">Newer messages</a></p>`}`;
  },
  async act(request): Promise<Html> {
    const { store, log } = request;
    const [id, action] = [field(request, "id"), field(request, "action")];
    if (action === "flush-all") {
      await flushAllQueued(store, log);
      return notice("good", "All waiting mail is being tried again.");
    }
    if (!Object.hasOwn(DONE, action)) throw refuse(400, "There is no such action.");
    await actOnQueued(store, log, id, action as QueueAction);
    return notice("good", html`${traceLink(id)} ${DONE[action as QueueAction]}.`);
  },
};
