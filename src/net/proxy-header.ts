// The header with which a proxy names its client: HAProxy's proxy-protocol.txt, versions 1 and 2.
import { isIP } from "node:net";
import { type Connection, ConnectionError } from "./connection.ts";

export interface Addresses {
  readonly remoteIp: string;
  readonly remotePort: number;
  readonly localIp: string;
  readonly localPort: number;
}

/** For a client whom its proxy does not name. The proxy's own address could be a trusted one. */
export const UNKNOWN_CLIENT = { remoteIp: "0.0.0.0", remotePort: 0 } as const;

const V1_START = Buffer.from("PROXY ");
const V2_START = Buffer.from("\r\n\r\n\0\r\nQUIT\n");
const MAX_V1_LENGTH = 107;
const V2_FIXED_LENGTH = 16;
const [V2_LOCAL, V2_PROXY] = [0x20, 0x21];
/** By the byte that stands for TCP over IPv4 or IPv6. */
const V2_ADDRESS_SIZES: Record<number, number> = { 17: 4, 33: 16 };
const TIMEOUT_MS = 5000;

interface ProxyHeader {
  readonly length: number;
  readonly addresses: Partial<Addresses>;
}

/** One spelling for each address, as a socket would give it. Undefined if it is no address. */
export function canonicalIp(text: string): string | undefined {
  const version = isIP(text);
  if (version !== 6) return version === 4 ? text : undefined;
  const short = URL.parse(`http://[${text.replace(/%.*/, "")}]`)?.hostname.slice(1, -1);
  const [, high, low = ""] = /^::ffff:(\w+):(\w+)$/.exec(short ?? "") ?? [];
  return high ? Buffer.from(high.padStart(4, "0") + low.padStart(4, "0"), "hex").join(".") : short;
}

export function parsePort(text: string): number | undefined {
  return /^\d{1,5}$/.test(text) && Number(text) <= 65_535 ? Number(text) : undefined;
}

function bad(problem: string): ConnectionError {
  return new ConnectionError("proxy", `bad PROXY header: ${problem}`);
}

function parseVersion1(bytes: Buffer): ProxyHeader | undefined {
  const end = bytes.subarray(0, MAX_V1_LENGTH).indexOf("\r\n");
  if (end < 0 && bytes.length >= MAX_V1_LENGTH) throw bad("the line is too long");
  if (end < 0) return undefined;
  const length = end + 2;
  const [, protocol, ...words] = bytes.toString("latin1", 0, end).split(" ");
  if (protocol === "UNKNOWN") return { length, addresses: UNKNOWN_CLIENT };

  const [remoteIp, localIp] = words.slice(0, 2).map(canonicalIp);
  const [remotePort, localPort] = words.slice(2).map(parsePort);
  if (words.length !== 4 || protocol !== `TCP${isIP(words[0] ?? "")}` || !remoteIp || !localIp) {
    throw bad("expected TCP4 or TCP6, two addresses and two ports");
  }
  if (remotePort === undefined || localPort === undefined) throw bad("expected two ports");
  return { length, addresses: { remoteIp, remotePort, localIp, localPort } };
}

function formatIp(bytes: Buffer): string {
  if (bytes.length === 4) return bytes.join(".");
  return canonicalIp(bytes.toString("hex").replace(/.{4}(?!$)/g, "$&:")) ?? "";
}

function parseVersion2(bytes: Buffer): ProxyHeader | undefined {
  if (bytes.length < V2_FIXED_LENGTH) return undefined;
  const command = bytes.readUInt8(12);
  if (command !== V2_LOCAL && command !== V2_PROXY) throw bad("unknown version or command");
  const length = V2_FIXED_LENGTH + bytes.readUInt16BE(14);
  if (bytes.length < length) return undefined;
  const size = V2_ADDRESS_SIZES[bytes.readUInt8(13)];
  if (command === V2_LOCAL || !size) return { length, addresses: UNKNOWN_CLIENT };

  const block = bytes.subarray(V2_FIXED_LENGTH, length);
  if (block.length < 2 * size + 4) throw bad("the addresses are cut short");
  const addresses = {
    remoteIp: formatIp(block.subarray(0, size)),
    localIp: formatIp(block.subarray(size, 2 * size)),
    remotePort: block.readUInt16BE(2 * size),
    localPort: block.readUInt16BE(2 * size + 2),
  };
  return { length, addresses };
}

/** Undefined while more bytes are needed. Throws a ConnectionError. */
export function parseProxyHeader(bytes: Buffer): ProxyHeader | undefined {
  const mayStartWith = (start: Buffer): boolean =>
    bytes.subarray(0, start.length).equals(start.subarray(0, bytes.length));
  if (mayStartWith(V1_START)) return parseVersion1(bytes);
  if (mayStartWith(V2_START)) return parseVersion2(bytes);
  throw bad("the connection starts with something else");
}

/** Leaves what follows the header unread: it may be the start of a TLS handshake. */
export async function readProxyHeader(connection: Connection): Promise<Partial<Addresses>> {
  const { timeoutMs } = connection;
  const deadline = performance.now() + TIMEOUT_MS;
  let bytes = Buffer.alloc(0);
  for (;;) {
    connection.timeoutMs = Math.max(1, deadline - performance.now());
    const chunk = await connection.readChunk().catch((error: ConnectionError) => {
      throw error.kind === "timeout" ? bad("none came in time") : error;
    });
    bytes = Buffer.concat([bytes, chunk]);
    const header = parseProxyHeader(bytes);
    if (!header) continue;
    connection.unread(bytes.subarray(header.length));
    connection.timeoutMs = timeoutMs;
    return header.addresses;
  }
}
