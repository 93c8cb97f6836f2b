import { afterAll } from "bun:test";
import { PASSWORD_HASH } from "./config.ts";
import { startTestServer, type TestServer } from "./server.ts";

const USERS = Array.from({ length: 60 }, (_, index) => `user${index}@example.org`);

/**
 * One server for the tests of a file, where starting it would be most of their time. Call this at the
 * top of the file. The result gives the server, with a user that no test has had yet.
 */
export function shareServer(toml = "") {
  const users = USERS.map((user) => `[users."${user}"]\npassword = "${PASSWORD_HASH}"\n`);
  const unused = [...USERS];
  let starting: Promise<TestServer> | undefined;
  afterAll(async () => (await starting)?.[Symbol.asyncDispose]());
  return async () => {
    const user = unused.shift();
    if (!user) throw new Error("the shared server has no user left");
    starting ??= startTestServer(`${toml}\n${users.join("")}`);
    return { server: await starting, user };
  };
}
