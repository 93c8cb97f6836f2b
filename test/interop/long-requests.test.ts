// Long and large requests by curl and Chromium. The server runs in this process, because the
// routes are the tests' own.
import { describe, expect, test } from "bun:test";
import { createToken } from "../../src/http/tokens.ts";
import { PASSWORD } from "../support/config.ts";
import { digestOf, longRoutes, MB, pieces } from "../support/long-routes.ts";
import { startTestServer } from "../support/server.ts";
import { launchChromium } from "./support/chromium.ts";
import { run } from "./support/programs.ts";

const SIZE = 50 * MB;

describe.each(["http", "https"])("over %s", (listener) => {
  async function start(limits = {}) {
    const { mounts } = longRoutes(limits);
    const server = await startTestServer('listen.https = "127.0.0.1:0"', {}, { mounts });
    return Object.assign(server, { url: `${listener}://127.0.0.1:${server.port(listener)}` });
  }

  test("curl downloads 50 MB and uploads it again, and is told when it sends more", async () => {
    await using server = await start();
    const token = await createToken(server.store, { name: "curl", scope: "read" });
    const curl = (path: string, ...flags: string[]) =>
      run([
        "curl",
        "-sSk",
        "--noproxy",
        "*",
        "--oauth2-bearer",
        token,
        ...flags,
        server.url + path,
      ]);
    const file = server.folder.join("file");
    const upload = (...flags: string[]) => curl("/test/upload", "-XPOST", "-T", file, ...flags);
    const chunked = "-HTransfer-Encoding: chunked";

    await curl(`/test/download?size=${SIZE}`, "-o", file);
    const digest = await digestOf(pieces(SIZE));
    expect([await upload(), await upload(chunked)]).toEqual([digest, digest]);
    await curl(`/test/download?size=${2 * SIZE}`, "-o", file);
    for (const answer of [await upload(), await upload(chunked)]) {
      expect(answer).toBe("The request is too large.\n");
    }
  });

  test("Chromium holds an EventSource and a WebSocket until its user logs out", async () => {
    await using server = await start({ idleTimeoutMs: 1000 });
    await using browser = await launchChromium();
    const page = await browser.newPage({ ignoreHTTPSErrors: true });
    await page.goto(`${server.url}/test/plain`);
    expect(await page.evaluate(() => [document.title, origin])).toEqual(["", "null"]);

    await page.goto(`${server.url}/login`);
    await page.getByLabel("Mail address").fill("alice@example.org");
    await page.getByLabel("Password").fill(PASSWORD);
    await page.getByRole("button", { name: "Log in" }).click();
    const csrf = await page.locator("[name=csrf]").inputValue();
    await page.goto(`${server.url}/test/page`);

    const seen = await page.evaluate(async (csrf) => {
      const next = (target, type) =>
        new Promise((resolve) => target.addEventListener(type, resolve, { once: true }));
      const socket = new WebSocket("/test/socket?protocol=jmap", "jmap");
      const closed = next(socket, "close");
      const events = new EventSource("/test/events");
      const broken = next(events, "error");
      const slow = new EventSource("/test/events?after=2500");
      const [state, late] = await Promise.all([next(events, "state"), next(slow, "message")]);
      slow.close();
      socket.send("Grüße");
      const echo = await next(socket, "message");
      const wasOpen = events.readyState === EventSource.OPEN;

      const body = new URLSearchParams({ csrf });
      await fetch("/logout", { method: "POST", body, redirect: "manual" });
      await broken;
      return [state.lastEventId, state.data, late.data, echo.data, wasOpen, (await closed).code];
    }, csrf);
    expect(seen).toEqual(["1", "one\nid: 9\ntwo", "late", "Grüße", true, 1008]);
  });
});
