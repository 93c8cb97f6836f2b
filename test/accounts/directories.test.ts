import { Database } from "bun:sqlite";
import { renameSync, writeFileSync } from "node:fs";
import { CAROL, directoryContract, FIRST_PASSWORD } from "./contract.ts";
import { sha1Hash } from "./support.ts";

function moveAway(path: string) {
  renameSync(path, `${path}.away`);
  return () => renameSync(`${path}.away`, path);
}

directoryContract("[users]", () => {
  const table = (password: string) =>
    `[users."${CAROL}"]\npassword = "${sha1Hash(password)}"\nquota = "1MB"`;
  return {
    toml: table(FIRST_PASSWORD),
    setPassword(password) {
      this.toml = table(password);
    },
  };
});

directoryContract("passwd-file", (folder) => {
  const setPassword = (password: string) => {
    const line = `${CAROL}:${sha1Hash(password)}:5000:5000::/home/carol::userdb_quota_rule=*:storage=1M`;
    writeFileSync(`${folder}/users`, `# our users\n${line}\n`);
  };
  setPassword(FIRST_PASSWORD);
  const toml = '[[directories]]\ntype = "passwd-file"\npath = "users"';
  return { toml, setPassword, takeDown: () => moveAway(`${folder}/users`) };
});

directoryContract("system", (folder) => {
  const setPassword = (password: string) => {
    const hash = Bun.password.hashSync(password, { algorithm: "bcrypt", cost: 4 });
    writeFileSync(`${folder}/shadow`, `root:${hash}:1::::::\ncarol:${hash}:19000:0:99999:7:::\n`);
  };
  setPassword(FIRST_PASSWORD);
  const people = ["root:x:0:0", "carol:x:1000:1000", "nobody:x:65534:65534"];
  writeFileSync(`${folder}/passwd`, people.map((start) => `${start}::/:/bin/sh\n`).join(""));
  return {
    toml: '[[directories]]\ntype = "system"\npasswd_file = "passwd"\nshadow_file = "shadow"',
    setPassword,
    takeDown: () => moveAway(`${folder}/shadow`),
    lacks: ["quota"],
  };
});

directoryContract("sqlite", (folder, stack) => {
  const database = stack.use(new Database(`${folder}/users.db`));
  database.run("PRAGMA busy_timeout = 10000; CREATE TABLE users (name, domain, hash, quota)");
  database.run("INSERT INTO users VALUES ('carol', 'example.org', ?, 1048576)", [FIRST_PASSWORD]);
  return {
    toml: `[[directories]]
      type = "sqlite"
      path = "users.db"
      default_scheme = "PLAIN"
      password_query = "SELECT hash AS password, quota FROM users WHERE name = '%n'"
      list_query = "SELECT name AS username, domain FROM users"`,
    setPassword: (password) => database.run("UPDATE users SET hash = ?", [password]),
    takeDown() {
      database.run("ALTER TABLE users RENAME TO away");
      return () => database.run("ALTER TABLE away RENAME TO users");
    },
  };
});

directoryContract("checkpassword", (folder) => {
  const script = `#!/bin/sh
    [ -e password ] || exit 111
    tr '\\0' '\\n' <&3 | {
      read -r user; read -r password
      [ "$user" = ${CAROL} ] || exit 3
      if [ "$AUTHORIZED" = 1 ]; then AUTHORIZED=2
      elif [ "$password" != "$(cat password)" ]; then exit 1; fi
      export userdb_quota_rule='*:storage=1024' EXTRA=userdb_quota_rule
      exec "$@"
    }`;
  writeFileSync(`${folder}/check`, script, { mode: 0o755 });
  const setPassword = (password: string) => writeFileSync(`${folder}/password`, password);
  setPassword(FIRST_PASSWORD);
  return {
    toml: '[[directories]]\ntype = "checkpassword"\ncommand = "./check"',
    setPassword,
    takeDown: () => moveAway(`${folder}/password`),
    lacks: ["list"],
  };
});

directoryContract("http", (_, stack) => {
  const state = { password: FIRST_PASSWORD, status: 200 };
  const answer = ({ action, user, password }: Record<string, string>) => {
    if (user !== CAROL) return { result: "unknown" };
    if (action === "lookup") return { result: "found", quota: "1MB" };
    return { result: password === state.password ? "accepted" : "refused" };
  };
  const service = Bun.serve({
    hostname: "127.0.0.1",
    port: 0,
    async fetch(request) {
      const isOurs = request.headers.get("authorization") === "Bearer http-secret";
      return Response.json(answer(await request.json()), { status: isOurs ? state.status : 401 });
    },
  });
  stack.defer(() => service.stop(true));
  return {
    toml: `[[directories]]\ntype = "http"\nurl = "${service.url}"\ntoken = "http-secret"`,
    setPassword: (password) => Object.assign(state, { password }),
    takeDown() {
      state.status = 404;
      return () => Object.assign(state, { status: 200 });
    },
    lacks: ["list"],
  };
});
