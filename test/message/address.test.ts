import { expect, test } from "bun:test";
import { formatAddress, parseAddress, parseAddressKey } from "../../src/message/address.ts";
import { parseAddressList } from "../../src/message/address-list.ts";
import { clientKey, inNetworks, isLoopback, parseNetwork } from "../../src/message/ip.ts";
import { seededRandom } from "../support/random.ts";

test.each([
  ["Alice@Example.ORG.", "alice@example.org"],
  ['"a\\lice"@example.org', "alice@example.org"],
  ["a..b@example.org", '"a..b"@example.org'],
  ["JÖRG@Bücher.example", "jörg@xn--bcher-kva.example"],
  ["a@[ipv6:2001:DB8::1]", "a@[IPv6:2001:db8::1]"],
  ["a@[300.1.1.1]", undefined],
  ["a@ü/x.example", undefined],
  ["a@-b.example", undefined],
  ["a@b..example", undefined],
  ['"a\r\n"@example.org', undefined],
  ["@example.org", undefined],
  [`${"a".repeat(600)}@example.org`, undefined],
])("the key of %j is %j", (text, key) => {
  expect(parseAddressKey(text)).toBe(key);
});

test("an address that parses is written safely, and reads back the same", () => {
  const random = seededRandom();
  const pieces = [...'a."\\@ <>\r\n\0ö[]', '"a b"', "@example.org", "@[192.0.2.1]"];
  let parsed = 0;
  for (let run = 0; run < 20_000; run++) {
    const address = parseAddress(random.text(pieces, 5));
    if (!address) continue;
    parsed++;
    expect(formatAddress(address)).not.toMatch(/[\r\n\0]/);
    expect(parseAddress(formatAddress(address))).toEqual(address);
  }
  expect(parsed).toBeGreaterThan(100);
});

test("address lists have names, comments, routes and groups", () => {
  const list = '"B, \\"A\\"" <a@x>, b@x (Bee (b)), G: <@r,@s:c@x>, "d d"@x;, none:;';
  expect(parseAddressList(list)).toEqual([
    { name: 'B, "A"', local: "a", domain: "x" },
    { name: "Bee (b)", local: "b", domain: "x" },
    {
      group: "G",
      members: [
        { route: "@r,@s", local: "c", domain: "x" },
        { local: "d d", domain: "x" },
      ],
    },
    { group: "none", members: [] },
  ]);
});

test("no text before an address list's last comma hides a plain address after it", () => {
  const random = seededRandom();
  for (let run = 0; run < 5000; run++) {
    const noise = random.text([...">@,;: a.\\", '"q"', "(c)", "<a@b>"], 10);
    expect(JSON.stringify(parseAddressList(`${noise}, last@x`))).toContain('"local":"last"');
  }
});

test("networks hold the addresses that they should", () => {
  const networks = ["192.0.2.128/25", "[2001:db8::]/32"].map(parseNetwork);
  const inside = ["192.0.2.200", "::ffff:192.0.2.128", "2001:DB8:1::1"];
  const outside = ["192.0.2.127", "2001:db9::", "::192.0.2.200", "", "nonsense"];
  expect([...inside, ...outside].filter((ip) => inNetworks(ip, networks))).toEqual(inside);
  expect(["192.0.2.1/33", "192.0.2", "::1/129"].map(parseNetwork)).toEqual(
    Array(3).fill(undefined),
  );
  expect(["127.9.9.9", "::1", "128.0.0.1", "::2"].filter(isLoopback)).toEqual(["127.9.9.9", "::1"]);
  expect(clientKey("2001:db8::1:2:3:4:5")).toBe("2001:db8:0:1::/64");
});
