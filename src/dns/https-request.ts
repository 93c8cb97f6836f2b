// A request to an address that a stranger's DNS gave us. The name goes through our resolver, the
// certificate must be valid for it, no redirect is followed, and size and time are bounded.
import { isIPv6 } from "node:net";
import { readAtMost } from "../base/byte-queue.ts";
import { errorCode, errorText } from "../base/errors.ts";
import { type Resolver, resolveAddresses } from "./resolver.ts";

interface HttpsRequest {
  readonly url: URL;
  /** In PEM. Absent: the public authorities. */
  readonly authorities?: string;
  /** Absent: a GET. */
  readonly post?: { readonly type: string; readonly body: Uint8Array<ArrayBuffer> };
  readonly timeoutMs?: number;
  /** Absent: any address will do. The name is not looked up again after this check. */
  readonly isPublic?: (ip: string) => boolean;
}

interface HttpsResponse {
  readonly status: number;
  /** In lower case, without parameters. */
  readonly type: string;
  readonly text: string;
}

/** Both as RFC 8461 §3.3 suggests. */
const MAX_BYTES = 64 * 1024;
const TIMEOUT_MS = 60_000;

async function requestAt(ip: string, request: HttpsRequest, ms: number): Promise<HttpsResponse> {
  const { url, authorities, post } = request;
  const hostname = isIPv6(ip) ? `[${ip}]` : ip;
  const target = Object.assign(new URL(url), { hostname, username: "", password: "" });
  const response = await fetch(target, {
    method: post ? "POST" : "GET",
    body: post?.body,
    headers: {
      host: url.host,
      "accept-encoding": "identity",
      ...(post && { "content-type": post.type }),
    },
    tls: { serverName: url.hostname, ca: authorities, rejectUnauthorized: true },
    redirect: "manual",
    decompress: false,
    keepalive: false,
    proxy: false,
    signal: AbortSignal.timeout(ms),
  });
  const [type = ""] = (response.headers.get("content-type") ?? "").toLowerCase().split(";");
  const text = await readResponseText(response, MAX_BYTES);
  return { status: response.status, type: type.trim(), text };
}

export async function httpsRequest(
  resolver: Resolver,
  request: HttpsRequest,
): Promise<HttpsResponse> {
  const { url, timeoutMs = TIMEOUT_MS, isPublic = (): boolean => true } = request;
  const { ipv4, ipv6 } = await resolveAddresses(resolver, url.hostname);
  const ips = [ipv4, ipv6].flatMap((family) => family.filter(isPublic).slice(0, 2));
  const first = ipv4[0] ?? ipv6[0];
  let problem = first ? `${first} is not a public address` : "it has no address";
  for (const ip of ips) {
    try {
      return await requestAt(ip, request, Math.ceil(timeoutMs / ips.length));
    } catch (error) {
      problem = errorCode(error) ?? errorText(error);
    }
  }
  throw new Error(`cannot fetch from ${url.hostname}: ${problem}`);
}

/** The body of another server's HTTP response. Throws if it is larger than `maxBytes`. */
export async function readResponseText({ body }: Response, maxBytes: number): Promise<string> {
  const bytes = await readAtMost(body, maxBytes);
  if (!bytes) throw new Error(`the answer is larger than ${maxBytes} bytes`);
  return new TextDecoder().decode(bytes);
}
