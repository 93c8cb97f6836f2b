// From an address to a session that is ready for MAIL.
import { addAbortListener } from "node:events";
import { errorText, type Logger } from "../../log/logger.ts";
import { ConnectionError } from "../../net/connection.ts";
import { connect } from "../../net/sockets.ts";
import { type Login, logIn } from "./login.ts";
import { DeliveryFailure, permanent, temporary } from "./results.ts";
import { describeEndpoint, type Endpoint, Session, type Timeouts } from "./session.ts";
import { checkRequireTls, shakeHands, startTls, type TlsPolicy } from "./tls.ts";

export interface SessionOptions {
  readonly hostname: string;
  readonly tls: TlsPolicy;
  readonly login?: Login;
  readonly isLmtp?: boolean;
  /** Whether a server that has our own name is taken to be us. */
  readonly refusesOwnName: boolean;
  readonly timeouts: Timeouts;
  readonly log: Logger;
  readonly abandon: AbortSignal;
}

async function dial(endpoint: Endpoint, { timeouts, isLmtp }: SessionOptions): Promise<Session> {
  try {
    return new Session(await connect(endpoint, timeouts.connect), endpoint, timeouts, isLmtp);
  } catch (error) {
    const text = `Cannot connect to ${describeEndpoint(endpoint)}: ${errorText(error)}`;
    throw new DeliveryFailure(temporary("4.4.1", text, "connection"));
  }
}

async function introduce(session: Session, options: SessionOptions): Promise<void> {
  const { hostname, tls, login } = options;
  const checkName = (name: string): void => {
    if (name !== hostname || !options.refusesOwnName) return;
    const text = `Mail loop: ${describeEndpoint(session.endpoint)} is this server itself`;
    throw new DeliveryFailure(permanent("5.4.6", text, "own name"));
  };

  if (tls.mode === "implicit") await shakeHands(session, tls);
  // Where TLS is required, a name in the clear may be an attacker's, and must not bounce the mail.
  const checkEarlyName = tls.mode === "starttls" ? (): void => {} : checkName;
  checkEarlyName(await session.readGreeting());
  checkEarlyName(await session.hello(hostname));
  // RFC 3207 §4.2: what was learnt in the clear is forgotten.
  if (await startTls(session, tls)) checkName(await session.hello(hostname));
  checkRequireTls(session, tls);
  if (login) await logIn(session, login, tls);
}

/** With TLS 1.3 a handshake can seem complete and fail only at the first read. */
function isBrokenTls(session: Session, error: unknown): boolean {
  const wasTried = session.stage === "STARTTLS" || session.connection.tls !== undefined;
  return wasTried && error instanceof ConnectionError;
}

/** Throws a DeliveryFailure, which is permanent only if the server is this one. */
export async function openSession(endpoint: Endpoint, options: SessionOptions): Promise<Session> {
  const { abandon, tls, log } = options;
  abandon.throwIfAborted();
  const session = await dial(endpoint, options);
  using _ = addAbortListener(abandon, () => session.connection.destroy());
  try {
    await introduce(session, options);
    return session;
  } catch (error) {
    if (error instanceof DeliveryFailure) void session.quit();
    else session.connection.destroy();
    const result = session.explain(error);
    const retriesInClear = tls.mode === "opportunistic" && isBrokenTls(session, error);
    if (!retriesInClear || abandon.aborted) throw new DeliveryFailure(result);
    log.info({ host: endpoint.host, error: errorText(error) }, "TLS failed, trying without");
  }
  return openSession(endpoint, { ...options, tls: { mode: "none" } });
}
