// One order for a certificate (RFC 8555 §7.4).
import "reflect-metadata";
import { setTimeout as sleep } from "node:timers/promises";
import acme, { type Authorization, type Client, type Order } from "acme-client";
import { formatAddress } from "../../message/address.ts";
import { KeyValueStore } from "../../store/key-value-store.ts";
import { readCertificates } from "../pem.ts";
import { type AcmeDependencies, isToken, publishAnswer } from "./challenges.ts";

const REQUEST_TIMEOUT_MS = 30_000;
const FIRST_POLL_MS = 250;
const MAX_POLL_MS = 10_000;
const POLLS = 20;

async function newKey(): Promise<string> {
  return (await acme.crypto.createPrivateEcdsaKey("P-256")).toString();
}

async function accountKey({ store, settings }: AcmeDependencies): Promise<string> {
  const accountKeys = new KeyValueStore<string>(store, "acme-account");
  const stored = await accountKeys.get(settings.directory_url);
  if (stored) return stored;
  const key = await newKey();
  await accountKeys.set(settings.directory_url, key);
  return key;
}

async function connect(dependencies: AcmeDependencies): Promise<Client> {
  const { config, settings, signal } = dependencies;
  const { directory_url, ca_file } = settings;
  const ca = ca_file ? await readCertificates(config.resolvePath(ca_file)) : undefined;
  async function request(
    url: string,
    method: string,
    { data }: { data?: unknown } = {},
  ): Promise<object> {
    const response = await fetch(url, {
      method: method.toUpperCase(),
      headers: { "content-type": "application/jose+json", "user-agent": "Pillarbox" },
      body: data === undefined ? undefined : JSON.stringify(data),
      tls: { ca, rejectUnauthorized: true },
      redirect: "error",
      signal: AbortSignal.any([signal, AbortSignal.timeout(REQUEST_TIMEOUT_MS)]),
    });
    const text = await response.text();
    const isJson = text !== "" && response.headers.get("content-type")?.includes("json");
    const headers = Object.fromEntries(response.headers);
    return { status: response.status, headers, data: isJson ? JSON.parse(text) : text };
  }
  const client = new acme.Client({
    directoryUrl: directory_url,
    accountKey: await accountKey(dependencies),
  });
  // The library's own requests share their settings across the process, and cannot be stopped.
  Object.assign((client as unknown as { http: object }).http, { request });
  return client;
}

async function waitForOrder(client: Client, order: Order, signal: AbortSignal): Promise<Order> {
  for (let poll = 0; poll < POLLS; poll++) {
    const current = await client.getOrder(order);
    if (current.status === "ready" || current.status === "valid") return current;
    if (current.status === "invalid") throw new Error(await explainRefusal(client, current));
    await sleep(Math.min(FIRST_POLL_MS * 2 ** poll, MAX_POLL_MS), undefined, { signal });
  }
  throw new Error("the authority does not come to a decision");
}

async function explainRefusal(client: Client, order: Order): Promise<string> {
  const detailOf = (error?: object): string[] =>
    error && "detail" in error ? [String(error.detail)] : [];
  const reasons = (await client.getAuthorizations(order)).flatMap(({ identifier, challenges }) =>
    challenges.flatMap(({ error }) =>
      detailOf(error).map((text) => `${identifier.value}: ${text}`),
    ),
  );
  return `the authority refused: ${[...reasons, ...detailOf(order.error)].join("; ")}`;
}

async function proveNames(
  dependencies: AcmeDependencies,
  client: Client,
  order: Order,
): Promise<void> {
  const { settings, signal } = dependencies;
  const type = settings.dns_hook ? "dns-01" : "http-01";
  await using published = new AsyncDisposableStack();
  const answered: Authorization["challenges"] = [];
  for (const { status, identifier, challenges } of await client.getAuthorizations(order)) {
    if (status === "valid") continue;
    const challenge = challenges.find((one) => one.type === type && isToken(one.token));
    if (!challenge) throw new Error(`the authority offers no ${type} for ${identifier.value}`);
    const text = await client.getChallengeKeyAuthorization(challenge);
    const answer = { name: identifier.value, token: challenge.token, text };
    const withdraw = await publishAnswer(dependencies, answer);
    // An answer that stays behind does no harm, and must not cost the certificate.
    published.defer(() => withdraw().catch(() => {}));
    answered.push(challenge);
  }
  if (type === "dns-01" && answered.length > 0) {
    await sleep(settings.dns_wait, undefined, { signal });
  }
  for (const challenge of answered) await client.completeChallenge(challenge);
  await waitForOrder(client, order, signal);
}

/** Each certificate has a key of its own. */
export async function orderCertificate(
  dependencies: AcmeDependencies,
  names: readonly string[],
): Promise<{ cert: string; key: string }> {
  const { settings, signal } = dependencies;
  const client = await connect(dependencies);
  await client.createAccount({
    termsOfServiceAgreed: settings.agree_to_terms,
    // A known account is updated with this, and an update without the field may be refused.
    contact: settings.email ? [`mailto:${formatAddress(settings.email)}`] : [],
  });
  const identifiers = names.map((value) => ({ type: "dns", value }));
  const order = await client.createOrder({ identifiers });
  await proveNames(dependencies, client, order);

  const key = await newKey();
  const [, request] = await acme.crypto.createCsr({ altNames: [...names] }, key);
  await client.finalizeOrder(order, request);
  return { cert: await client.getCertificate(await waitForOrder(client, order, signal)), key };
}
