import { expect, test } from "bun:test";
import { makeSelfSigned } from "../../src/certificates/self-signed.ts";
import { httpsRequest } from "../../src/dns/https-request.ts";

const pem = await makeSelfSigned("policy.example.net", Date.now());
const resolver = {
  resolve: async (_, type) => ({ exists: true, records: type === "A" ? ["127.0.0.1"] : [] }),
};

test("a stranger's server needs a certificate for its name, and can neither redirect nor flood", async () => {
  await using server = Bun.serve({
    hostname: "127.0.0.1",
    port: 0,
    tls: { key: pem, cert: pem },
    routes: {
      "/moved": () => Response.redirect("/size/1"),
      "/size/:size": ({ params }) => new Response("x".repeat(Number(params.size))),
    },
  });
  const get = (path: string, more = {}, host = "policy.example.net") => {
    const url = new URL(`https://${host}:${server.port}${path}`);
    return httpsRequest(resolver, { url, authorities: pem, ...more });
  };
  expect((await get("/size/65536")).text).toHaveLength(65_536);
  await expect(get("/size/65537")).rejects.toThrow("larger than");
  expect((await get("/moved")).status).toBe(302);
  await expect(get("/size/1", { authorities: undefined })).rejects.toThrow("SELF_SIGNED");
  await expect(get("/size/1", {}, "other.example.net")).rejects.toThrow("ALTNAME");
});
