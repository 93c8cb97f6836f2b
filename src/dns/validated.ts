// Lookups that tell whether DNSSEC has validated the answer. node:dns hides the AD bit, and TLSA.
// The bit is only as good as the resolver and the path to it, so it counts only if the admin says
// so (RFC 7672 §2.1.1).
import { randomInt } from "node:crypto";
import { createSocket } from "node:dgram";
import { getServers } from "node:dns";
import type { DecodedPacket, Answer as ResourceRecord } from "dns-packet";
import { errorCode, errorText } from "../base/errors.ts";
import type { Config } from "../config/schema.ts";
import { type HostAndPort, parseHostAndPort } from "../config/values.ts";
import { connect } from "../net/sockets.ts";
import { DnsError, type Records } from "./resolver.ts";

/** RFC 6698 §2.1 */
export interface Tlsa {
  readonly usage: number;
  readonly selector: number;
  readonly matchingType: number;
  readonly certificate: Buffer;
}

interface ValidatedRecords {
  A: string;
  CNAME: string;
  MX: Records["MX"];
  TLSA: Tlsa;
}

type RecordType = keyof ValidatedRecords;

interface ValidatedAnswer<Type extends RecordType> {
  readonly exists: boolean;
  readonly records: ValidatedRecords[Type][];
  /** The records, or that there are none, and every alias on the way. */
  readonly isSecure: boolean;
  /** Where the aliases lead. */
  readonly finalName: string;
}

const TIMEOUT_MS = 3000;
const TRIES = 2;
const MAX_ALIASES = 10;
const UDP_PAYLOAD_SIZE = 1232;
const NXDOMAIN = 3;

type Read = (message: Buffer) => DecodedPacket | undefined;

/** A socket for each question, so that each has a port of its own (RFC 5452 §9.2). */
async function askByUdp(server: HostAndPort, query: Buffer, read: Read): Promise<DecodedPacket> {
  const { promise, resolve, reject } = Promise.withResolvers<DecodedPacket>();
  const socket = createSocket(server.host.includes(":") ? "udp6" : "udp4");
  const timer = setTimeout(() => reject(new Error("ETIMEOUT")), TIMEOUT_MS);
  socket.on("error", reject).on("connect", () => socket.send(query));
  socket.on("message", (message) => {
    const reply = read(message);
    if (reply) resolve(reply);
  });
  try {
    socket.connect(server.port, server.host);
    return await promise;
  } finally {
    clearTimeout(timer);
    socket.close();
  }
}

async function askByTcp(server: HostAndPort, query: Buffer, read: Read): Promise<DecodedPacket> {
  const connection = await connect({ ip: server.host, port: server.port }, TIMEOUT_MS);
  try {
    connection.timeoutMs = TIMEOUT_MS;
    connection.write(Buffer.concat([Buffer.of(query.length >> 8, query.length & 0xff), query]));
    const length = (await connection.readExactly(2)).readUInt16BE();
    const reply = read(await connection.readExactly(length));
    if (!reply) throw new Error("EBADRESP");
    return reply;
  } finally {
    connection.destroy();
  }
}

async function ask(server: HostAndPort, name: string, type: RecordType): Promise<DecodedPacket> {
  const packet = await import("dns-packet");
  const id = randomInt(0x10000);
  const query = packet.encode({
    id,
    type: "query",
    // RFC 6840 §5.7: this asks for the verdict without the signatures.
    flags: packet.RECURSION_DESIRED | packet.AUTHENTIC_DATA,
    questions: [{ name, type: type as "A" }],
    additionals: [{ type: "OPT", name: ".", udpPayloadSize: UDP_PAYLOAD_SIZE } as ResourceRecord],
  });
  const read: Read = (message) => {
    try {
      const reply = packet.decode(message);
      const [question] = reply.questions ?? [];
      const isOurs = question?.name.toLowerCase() === name && question.type === type;
      return reply.id === id && reply.type === "response" && isOurs ? reply : undefined;
    } catch {
      return undefined;
    }
  };
  const first = await askByUdp(server, query, read);
  const reply = first.flag_tc ? await askByTcp(server, query, read) : first;
  // A validating resolver answers SERVFAIL for records whose signature is bogus.
  if (![0, NXDOMAIN].includes(responseCode(reply))) throw new Error("ESERVFAIL");
  return reply;
}

function responseCode({ flags = 0 }: DecodedPacket): number {
  return flags & 0xf;
}

function recordsOf({ answers = [] }: DecodedPacket, name: string, type: RecordType): unknown[] {
  return answers.flatMap((answer): unknown[] => {
    if (answer.type !== type || answer.name.toLowerCase() !== name) return [];
    if (answer.type !== "MX") return [answer.data];
    return [{ priority: answer.data.preference ?? 0, exchange: answer.data.exchange }];
  });
}

function toAnswer<Type extends RecordType>(
  reply: DecodedPacket,
  name: string,
  type: Type,
): ValidatedAnswer<Type> {
  let finalName = name;
  for (let followed = 0; type !== "CNAME"; followed++) {
    const [target] = recordsOf(reply, finalName, "CNAME") as string[];
    if (target === undefined) break;
    if (followed === MAX_ALIASES) throw new Error("too many aliases");
    finalName = target.toLowerCase();
  }
  return {
    exists: responseCode(reply) !== NXDOMAIN,
    records: recordsOf(reply, finalName, type) as ValidatedRecords[Type][],
    isSecure: reply.flag_ad,
    finalName,
  };
}

/** `name` is in lower case. Throws a DnsError. */
export async function resolveValidated<Type extends RecordType>(
  { servers, validating }: Config["dns"],
  name: string,
  type: Type,
): Promise<ValidatedAnswer<Type>> {
  const asked = servers?.length
    ? servers
    : getServers().flatMap((text) => parseHostAndPort(text, 53) ?? []);
  let problem = "no resolver";
  for (const server of Array.from({ length: TRIES }, () => asked).flat()) {
    try {
      const answer = toAnswer(await ask(server, name, type), name, type);
      return { ...answer, isSecure: validating && answer.isSecure };
    } catch (error) {
      problem = errorCode(error) ?? errorText(error);
    }
  }
  throw new DnsError(`DNS lookup of ${type} for ${name} failed: ${problem}`);
}
