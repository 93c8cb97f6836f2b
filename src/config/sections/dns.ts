import { isIP } from "node:net";
import { z } from "zod";
import { flag, listOf, parsed, parseHostAndPort } from "../values.ts";

const server = parsed('an IP address such as "192.0.2.53" or "127.0.0.1:5353"', (text) => {
  const address = parseHostAndPort(text, 53);
  return address && isIP(address.host) && address.port > 0 ? address : undefined;
});

export const dnsSection = z
  .strictObject({
    servers: listOf(server).optional().describe("The resolvers to ask. Absent: the system's."),
    validating: flag
      .default(false)
      .describe("That they check DNSSEC, and nobody can forge their answers. Turns on DANE."),
  })
  .prefault({});
