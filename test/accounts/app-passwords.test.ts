import { expect, test } from "bun:test";
import { PASSWORD } from "../support/config.ts";
import { ImapClient } from "../support/imap.ts";
import { runPillarbox } from "../support/process.ts";
import { startTestServer } from "../support/server.ts";
import { outcomeOf, tryLogin } from "./support.ts";

test("an app password works for its user until it is revoked, and only its device is cut off", async () => {
  await using server = await startTestServer();
  const run = (...words: string[]) =>
    runPillarbox(["app-password", ...words, "-c", server.configPath]);
  const phone = (await run("add", "alice", "phone")).stdout.trim();
  const laptop = (await run("add", "Alice@example.org", "old laptop")).stdout.trim();
  expect(phone).toMatch(/^[a-z]{5}(-[a-z]{5}){3}$/);
  expect(await run("add", "alice", "phone")).toMatchObject({ code: 65, stdout: "" });
  expect(await run("add", "nobody", "phone")).toMatchObject({ code: 67, stdout: "" });
  const listed = (await run("list", "--json")).stdout.trim().split("\n");
  expect(listed.map((line) => JSON.parse(line).device)).toEqual(["phone", "old laptop"]);

  expect(await outcomeOf(server, "bob", phone)).toBe("AUTHENTICATIONFAILED");
  expect(await outcomeOf(server, "alice", PASSWORD)).toBe("OK");
  using onPhone = await ImapClient.connect(server);
  using onLaptop = await ImapClient.connect(server);
  expect(await tryLogin(onPhone, "alice", phone)).toStartWith("OK");
  expect(await tryLogin(onLaptop, "alice", laptop.toUpperCase().replaceAll("-", " "))).toStartWith(
    "OK",
  );

  expect((await run("remove", "alice", "phone")).code).toBe(0);
  await onPhone.dialog("S: * BYE The account has changed…");
  await onLaptop.ok("NOOP");
  expect(await outcomeOf(server, "alice", phone)).toBe("AUTHENTICATIONFAILED");
  expect((await run("remove", "alice", "phone")).code).toBe(65);

  await server.reload('users."alice@example.org".disabled = true');
  await onLaptop.dialog("S: * BYE The account has changed…");
  expect(await outcomeOf(server, "alice", laptop)).toBe("AUTHENTICATIONFAILED");
});

test("a user who is removed takes their app passwords along", async () => {
  await using server = await startTestServer();
  await server.running.stop(0);
  const run = (...words: string[]) => runPillarbox([...words, "-c", server.configPath]);
  await run("app-password", "add", "bob", "phone");
  expect((await run("app-password", "list", "bob")).stdout).toContain("phone");
  await run("user", "remove", "bob@example.org");
  expect((await run("app-password", "list")).stdout).toBe("");
});
