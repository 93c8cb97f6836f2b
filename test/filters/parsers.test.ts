import { expect, test } from "bun:test";
import { parseHeader } from "../../src/message/header.ts";
import { ConnectionError } from "../../src/net/connection.ts";
import { parseProxyHeader } from "../../src/net/proxy-header.ts";
import { changeHeader } from "../../src/policy/milter/message.ts";
import { MilterError, parseReply, parseTerms } from "../../src/policy/milter/protocol.ts";
import { proxyV2 } from "../support/proxy.ts";
import { seededRandom } from "../support/random.ts";

const random = seededRandom();
const bytes = (count: number) =>
  Buffer.from(Array.from({ length: count }, () => random.below(256)));

function outcome<Result>(parse: () => Result, expected: new (...all: never[]) => Error) {
  try {
    return parse();
  } catch (error) {
    expect(error).toBeInstanceOf(expected);
    return undefined;
  }
}

test("both PROXY versions give the same addresses, and no prefix gives any", () => {
  for (let round = 0; round < 100; round++) {
    const size = random.pick([4, 16]);
    const [from, to, port] = [bytes(size), bytes(size), random.below(65_536)];
    const write = (ip: Buffer) =>
      size === 4 ? ip.join(".") : ip.toString("hex").toUpperCase().match(/.{4}/g)?.join(":");
    const line = `PROXY TCP${size === 4 ? 4 : 6} ${write(from)} ${write(to)} ${port} 25\r\n`;
    const [one, two] = [Buffer.from(line), proxyV2(from, to, port, bytes(random.below(20)))].map(
      (header) => {
        for (let cut = 0; cut < header.length; cut++) {
          expect(parseProxyHeader(header.subarray(0, cut))).toBeUndefined();
        }
        const parsed = parseProxyHeader(Buffer.concat([header, bytes(random.below(200))]));
        expect(parsed?.length).toBe(header.length);
        return parsed?.addresses;
      },
    );
    expect(one).toEqual(two);
    expect(one).toMatchObject({ remotePort: port, localPort: 25 });
  }
});

test("a damaged PROXY header is refused, or gives an address", () => {
  for (let round = 0; round < 3000; round++) {
    const header = random.pick([
      Buffer.from("PROXY TCP6 ::ffff:192.0.2.1 2001:db8::1 4000 25\r\n"),
      proxyV2(bytes(4), bytes(4), 4000),
    ]);
    header[random.below(header.length)] = random.pick([0, 32, 37, 48, 58, random.below(256)]);
    const parsed = outcome(() => parseProxyHeader(header), ConnectionError);
    if (parsed) expect(parsed.addresses.remoteIp).toMatch(/^[\da-f.:]+$/);
  }
});

test("any milter packet is read or refused, and no header change makes two fields", () => {
  const pieces = ["\0", "\0\0\0\x01", "\0\0\0\x06", "X-A", ": ", "\r", "\n", " ", "550", "5.7.1"];
  for (let round = 0; round < 10_000; round++) {
    const data = Buffer.from(random.text(pieces, 10), "latin1");
    outcome(() => parseTerms({ letter: "O", data }), MilterError);
    const letter = random.pick([..."hhiimmy+-2eqb?"]);
    const reply = outcome(() => parseReply({ letter, data }), MilterError);
    if (reply && "code" in reply) expect(reply.status[0]).toBe(String(reply.code)[0]);
    if (!reply || !("change" in reply) || !("name" in reply.change)) continue;
    for (const field of changeHeader([], reply.change, false)) {
      expect(parseHeader(field.raw)).toEqual([field]);
      expect(field.raw).toMatch(/^(?:[^\r\n]*[^\s][^\r\n]*\r\n)+$/);
    }
  }
});
