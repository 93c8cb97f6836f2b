// One request and its response, and the limits that they are held to.
//
// Invariants:
// - A route's policy can lower the default limits by itself. Higher ones take a login as well.
// - Only waiting for the client counts as idleness. A slow handler is bounded by `timeoutMs`.
// - The body is read from the socket only as fast as the route reads it.
import type { WebSocketHandler } from "bun";
import { HTTPException } from "hono/http-exception";
import type { ContentfulStatusCode } from "hono/utils/http-status";

export interface RoutePolicy {
  readonly contentSecurityPolicy: string;
  /** Of the request's body, or of each message on a WebSocket. */
  readonly maxBodyBytes: number;
  /** From the request's header to the last byte of the response. */
  readonly timeoutMs: number;
  /** How long the client may keep us waiting: for more of the body, to take output, for a pong. */
  readonly idleTimeoutMs: number;
}

export const DEFAULT_POLICY: RoutePolicy = {
  // Whatever the response holds, it loads nothing, runs nothing and has no origin.
  contentSecurityPolicy:
    "default-src 'none'; form-action 'none'; base-uri 'none'; frame-ancestors 'none'; sandbox",
  maxBodyBytes: 64 * 1024,
  // A login's delay or a DNS check can take a good part of this.
  timeoutMs: 120_000,
  idleTimeoutMs: 60_000,
};

/** A longer timer would fire at once. */
const MAX_TIMER_MS = 2 ** 31 - 1;

export type WebSocketEvents = Required<
  Pick<WebSocketHandler<unknown>, "open" | "message" | "drain" | "pong" | "close">
>;

/** Turns the connection into a WebSocket. False if the request is no valid handshake. */
export type Upgrade = (events: WebSocketEvents, protocol: string | undefined) => boolean;

/** For a route to throw. `message` is fit for a stranger. */
export function refuse(status: ContentfulStatusCode, message: string): HTTPException {
  return new HTTPException(status, { message });
}

function tooLarge(): HTTPException {
  return refuse(413, "The request is too large.");
}

export class Exchange {
  /** With a whole URL, a body that obeys the limits, and `signal`. */
  readonly request: Request;
  /** Resolves when the response has left, or the connection is gone. */
  readonly ended: Promise<void>;
  /** What is in force now. */
  policy = DEFAULT_POLICY;
  /** Whether the route's own limits are in force, because the client has logged in. */
  isLong = false;
  hasUnreadBody: boolean;

  private declared = DEFAULT_POLICY;
  private readonly aborting = new AbortController();
  private readonly ending = Promise.withResolvers<void>();
  private readonly startedAt = performance.now();
  private deadline?: Timer;

  constructor(
    given: Request,
    readonly upgrade: Upgrade,
  ) {
    const { method, headers } = given;
    // Without a Host field, as in some load balancers' checks, the URL is only a path.
    const url = URL.canParse(given.url)
      ? given.url
      : `http://unknown.invalid/${given.url.replace(/^\//, "")}`;
    this.hasUnreadBody =
      headers.has("transfer-encoding") || Number(headers.get("content-length")) > 0;
    const body = given.body && this.limitBody(given.body);
    this.request = new Request(url, { method, headers, body, signal: this.signal });
    this.ended = this.ending.promise;
    this.enforce(DEFAULT_POLICY);
  }

  /** Fires when the exchange is over, or must end now. Its reason is an HTTPException. */
  get signal(): AbortSignal {
    return this.aborting.signal;
  }

  /** Throws if the request announces a larger body than the route could ever take. */
  declare(policy: RoutePolicy): void {
    this.declared = policy;
    this.enforce({
      ...policy,
      maxBodyBytes: Math.min(policy.maxBodyBytes, DEFAULT_POLICY.maxBodyBytes),
      timeoutMs: Math.min(policy.timeoutMs, DEFAULT_POLICY.timeoutMs),
      idleTimeoutMs: Math.min(policy.idleTimeoutMs, DEFAULT_POLICY.idleTimeoutMs),
    });
    if (Number(this.request.headers.get("content-length")) > policy.maxBodyBytes) throw tooLarge();
  }

  /** For `LongRequests` alone. */
  raiseLimits(): void {
    this.isLong = true;
    this.enforce(this.declared);
  }

  /** Reading the body then throws the refusal, and a response that has begun is cut off. */
  abort(status: ContentfulStatusCode, message: string): void {
    clearTimeout(this.deadline);
    if (!this.signal.aborted) this.aborting.abort(refuse(status, message));
  }

  /** For the relay alone. */
  end(): void {
    this.abort(400, "The request was cut short.");
    this.ending.resolve();
  }

  private enforce(policy: RoutePolicy): void {
    this.policy = policy;
    clearTimeout(this.deadline);
    if (this.signal.aborted) return;
    const left = Math.max(0, this.startedAt + policy.timeoutMs - performance.now());
    this.deadline = setTimeout(
      () => this.abort(408, "The request took too long."),
      Math.min(left, MAX_TIMER_MS),
    );
  }

  private limitBody(body: ReadableStream<Uint8Array>): ReadableStream<Uint8Array> {
    const reader = body.getReader();
    let size = 0;
    const start = (controller: ReadableStreamDefaultController<Uint8Array>): void => {
      this.signal.addEventListener("abort", () => controller.error(this.signal.reason));
    };
    const pull = async (controller: ReadableStreamDefaultController<Uint8Array>): Promise<void> => {
      const giveUp = (): void => this.abort(408, "The rest of the request did not come in time.");
      const idle = setTimeout(giveUp, this.policy.idleTimeoutMs).unref();
      const { done, value } = await reader.read().finally(() => clearTimeout(idle));
      size += value?.length ?? 0;
      if (size > this.policy.maxBodyBytes) throw tooLarge();
      this.hasUnreadBody = !done;
      if (done) controller.close();
      else controller.enqueue(value);
    };
    return new ReadableStream({ start, pull }, { highWaterMark: 0 });
  }
}
