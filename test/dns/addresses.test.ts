import { expect, test } from "bun:test";
import { createResolver, DnsError, resolveAddresses } from "../../src/dns/resolver.ts";
import { startDns } from "../support/dns.ts";

test("a missing name, a missing type and a failure are told apart", async () => {
  using dns = await startDns({ "a.example": { A: ["127.0.0.1"] }, "b.example": "SERVFAIL" });
  const config = { dns: { servers: [{ host: "127.0.0.1", port: dns.port }] } };
  const resolver = createResolver(() => config);
  expect(await resolver.resolve("a.example", "MX")).toEqual({ exists: true, records: [] });
  expect(await resolver.resolve("c.example", "MX")).toEqual({ exists: false, records: [] });
  await expect(resolver.resolve("b.example", "MX")).rejects.toBeInstanceOf(DnsError);
});

test("a failed AAAA lookup matters only if there is no A record", async () => {
  const withA = (records: string[]) => ({
    async resolve(_: string, type: string) {
      if (type === "AAAA") throw new DnsError("failed");
      return { exists: true, records };
    },
  });
  expect(await resolveAddresses(withA(["127.0.0.1"]), "a")).toEqual({
    ipv4: ["127.0.0.1"],
    ipv6: [],
  });
  await expect(resolveAddresses(withA([]), "a")).rejects.toBeInstanceOf(DnsError);
});
