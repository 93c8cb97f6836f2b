import { expect, test } from "bun:test";
import net from "node:net";
import { startPolicyService } from "../policy/support.ts";
import { scratchFolder } from "../support/folder.ts";
import { packet, startMilter } from "../support/milter.ts";
import { startTestServer } from "../support/server.ts";
import { sendMail } from "../support/smtp.ts";

/** Gives a server on a loopback port a Unix socket too. */
async function onSocket(address: string) {
  const folder = scratchFolder();
  const path = folder.join("socket");
  const port = Number(/127\.0\.0\.1:(\d+)/.exec(address)[1]);
  const server = net.createServer((near) => {
    const far = net.connect(port, "127.0.0.1");
    near.on("error", () => far.destroy()).pipe(far);
    far.on("error", () => near.destroy()).pipe(near);
  });
  await new Promise<void>((resolve) => server.listen(path, resolve));
  return {
    address: `unix:${path}`,
    [Symbol.dispose]() {
      server.close();
      folder[Symbol.dispose]();
    },
  };
}

test("a milter is reached on a Unix socket", async () => {
  using milter = await startMilter({ E: () => [packet("y", "550 5.7.1 Not that")] });
  using socket = await onSocket(milter.toml);
  await using server = await startTestServer(`[[milters]]\naddress = "${socket.address}"`);
  expect(await sendMail(server.port("smtp"))).toBe("550 5.7.1 Not that");
});

test("a policy service is reached on a Unix socket", async () => {
  using service = startPolicyService(() => "550 5.7.1 Not you");
  using socket = await onSocket(service.address);
  await using server = await startTestServer(
    `policy.recipient_restrictions = "check_policy_service ${socket.address}"`,
  );
  expect(await sendMail(server.port("smtp"))).toEndWith("Not you");
});
