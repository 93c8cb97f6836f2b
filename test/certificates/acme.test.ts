// What needs no authority. Orders are tested against pebble, in test/interop/.
import { expect, test } from "bun:test";
import { acmeSection } from "../../src/config/sections/tls.ts";
import { renewCertificate } from "../../src/server/periodic-tasks.ts";
import { underLease } from "../../src/store/key-value-store.ts";
import { startTestServer } from "../support/server.ts";
import { sendMail } from "../support/smtp.ts";

const MINUTE = 60_000;

test.each([
  [{}, "read the authority's terms"],
  [{ agree_to_terms: false }, "read the authority's terms"],
  [{ agree_to_terms: true, names: "*.example.org" }, "expected dns_hook"],
  [{ agree_to_terms: true, directory_url: "http://127.0.0.1/dir" }, "https://"],
])("%j is refused", (settings, problem) => {
  expect(acmeSection.safeParse(settings).error?.issues[0].message).toContain(problem);
});

test("an authority that is down stops nothing, and is asked ever more seldom", async () => {
  const toml = '[acme]\nagree_to_terms = true\ndirectory_url = "https://127.0.0.1:9/dir"';
  await using server = await startTestServer(toml);
  await server.logged("cannot get a certificate");
  expect(await sendMail(server.port("smtp"))).toStartWith("250");
  const health = await fetch(`http://127.0.0.1:${server.port("http")}/health`);
  expect([health.status, (await health.json()).checks.certificate.warning]).toEqual([
    200,
    "none from ACME yet",
  ]);

  await server.restart();
  const attempts: number[] = [];
  for (let minutes = 5; minutes <= 80; minutes += 5) {
    server.advanceClock(5 * MINUTE);
    const renewal = renewCertificate(server.running.parts, new AbortController().signal);
    await renewal.catch(() => attempts.push(minutes));
  }
  expect(attempts).toEqual([10, 30, 70]);
});

test("a lease has one holder, until it is given back or runs out", async () => {
  await using server = await startTestServer();
  const lease = (work) => underLease(server.store, "work", MINUTE, work);
  const inner = () => lease(async () => "ran");
  expect(await lease(inner)).toBeUndefined();
  expect(await inner()).toBe("ran");
  const late = async () => {
    server.advanceClock(2 * MINUTE);
    return inner();
  };
  expect(await lease(late)).toBe("ran");
});
