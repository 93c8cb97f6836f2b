import { expect, test } from "bun:test";
import { CAROL, directoryContract, FIRST_PASSWORD } from "../accounts/contract.ts";
import { outcomeOf, sha1Hash } from "../accounts/support.ts";
import { issueCertificate } from "./support/certificates.ts";
import { startMariadb } from "./support/mariadb.ts";
import { startPillarbox } from "./support/pillarbox.ts";
import { startPostgresql } from "./support/postgresql.ts";
import { run, serverFolder } from "./support/programs.ts";
import { startSlapd } from "./support/slapd.ts";

interface Daemon {
  stop(): Promise<unknown>;
  start(): Promise<unknown>;
}

async function takeDown(daemon: Daemon) {
  await daemon.stop();
  return () => daemon.start();
}

const MAILBOXES = `
  CREATE TABLE mailbox (username varchar(255), password varchar(255), quota bigint, active boolean);
  INSERT INTO mailbox VALUES ('${CAROL}', '${sha1Hash(FIRST_PASSWORD)}', 1048576, true);`;

const QUERIES = `
  password_query = "SELECT username AS user, password FROM mailbox WHERE username = '%u' AND active"
  user_query = """
    SELECT concat('*:bytes=', quota) AS quota_rule FROM mailbox WHERE username = '%n@%d'"""
  list_query = "SELECT username FROM mailbox"`;

for (const [type, start, form] of [
  ["postgres", startPostgresql, "a URL"],
  ["postgres", startPostgresql, "Dovecot's words"],
  ["mysql", startMariadb, "Dovecot's words"],
] as const) {
  directoryContract(`${type}, by ${form}`, async (_, stack) => {
    const server = stack.use(await start(MAILBOXES));
    const { port, database, user, password, url } = server;
    const words = `host=127.0.0.1 port=${port} dbname=${database} user=${user} password=${password}`;
    const connect = form === "a URL" ? url : words;
    return {
      toml: `[[directories]]\ntype = "${type}"\nconnect = "${connect}"\n${QUERIES}`,
      setPassword: (next) => server.sql(`UPDATE mailbox SET password = '${sha1Hash(next)}'`),
      takeDown: () => takeDown(server),
    };
  });
}

test("PostgreSQL is reached by its socket, and by TLS only if its certificate is trusted", async () => {
  using ours = await issueCertificate("db.example.org");
  using other = await issueCertificate("db.example.org");
  using folder = serverFolder();
  await run(["install", "-o", "postgres", "-m", "600", ours.cert, ours.key, folder.path]);
  const files = ["cert", "key"].map((name) => `ssl_${name}_file=${folder.join(`${name}.pem`)}`);
  await using postgres = await startPostgresql(MAILBOXES, [
    "ssl=on",
    "listen_addresses=127.0.0.1,127.0.0.2",
    ...files,
  ]);
  const { port, database, user, password, socketFolder } = postgres;
  for (const [where, outcome] of [
    [`host=${socketFolder}`, "OK"],
    [`host=127.0.0.1 sslrootcert=${ours.ca}`, "OK"],
    [`host=127.0.0.1 sslrootcert=${other.ca}`, "UNAVAILABLE"],
    [`host=127.0.0.2 sslrootcert=${ours.ca}`, "UNAVAILABLE"],
    ["host=127.0.0.2 sslmode=require", "OK"],
    ["host=127.0.0.1 sslmode=verify-full", "UNAVAILABLE"],
  ]) {
    const connect = `${where} port=${port} dbname=${database} user=${user} password='${password}'`;
    const toml = `[[directories]]\ntype = "postgres"\nconnect = "${connect}"\n${QUERIES}`;
    await using server = await startPillarbox(toml);
    expect(await outcomeOf(server, CAROL, FIRST_PASSWORD), where).toBe(outcome);
  }
});

test("MariaDB is reached by its socket, and never in the clear if TLS is asked for", async () => {
  using authority = await issueCertificate("db.example.org");
  await using mariadb = await startMariadb(MAILBOXES);
  const { port, database, user, password, socket, url } = mariadb;
  const login = `port=${port} dbname=${database} user=${user} password=${password}`;
  for (const [connect, outcome] of [
    [url, "OK"],
    [`host=${socket} ${login}`, "OK"],
    [`host=127.0.0.1 ssl_ca=${authority.ca} ${login}`, "UNAVAILABLE"],
  ]) {
    const toml = `[[directories]]\ntype = "mysql"\nconnect = "${connect}"\n${QUERIES}`;
    await using server = await startPillarbox(toml);
    expect(await outcomeOf(server, CAROL, FIRST_PASSWORD), connect).toBe(outcome);
  }
});

const CAROL_DN = "uid=carol,dc=example,dc=org";
const LDIF = `
  dn: ${CAROL_DN}
  objectClass: inetOrgPerson
  uid: carol
  cn: Carol
  sn: Carol
  mail: ${CAROL}
  description: 1M
  userPassword: ${sha1Hash(FIRST_PASSWORD)}`;

type Slapd = Awaited<ReturnType<typeof startSlapd>>;

function ldapTable({ base, bindDn, password }: Slapd, settings: string) {
  return `[[directories]]
    type = "ldap"
    base = "${base}"
    bind_dn = "${bindDn}"
    bind_password = "${password}"
    quota_attribute = "description"
    ${settings}`;
}

for (const [way, settings] of Object.entries({
  "a bind, with StartTLS": ({ url }: Slapd) =>
    `url = "${url}"\nstarttls = true\nfilter = "(&(objectClass=person)(uid=%n))"`,
  "a hash, with ldaps": ({ secureUrl }: Slapd) =>
    `url = "${secureUrl}"\npassword_attribute = "userPassword"`,
})) {
  directoryContract(`ldap, by ${way}`, async (_, stack) => {
    const slapd = stack.use(await startSlapd(LDIF));
    const asAdmin = ["-x", "-H", slapd.url, "-D", slapd.bindDn, "-w", slapd.password];
    return {
      toml: ldapTable(slapd, `${settings(slapd)}\nca_file = "${slapd.ca}"`),
      setPassword: (next) => run(["ldappasswd", ...asAdmin, "-s", next, CAROL_DN]),
      takeDown: () => takeDown(slapd),
    };
  });
}

test("no password goes to an LDAP server whose certificate is not trusted", async () => {
  await using slapd = await startSlapd(LDIF);
  for (const settings of [`url = "${slapd.secureUrl}"`, `url = "${slapd.url}"\nstarttls = true`]) {
    await using server = await startPillarbox(ldapTable(slapd, settings));
    expect(await outcomeOf(server, CAROL, FIRST_PASSWORD)).toBe("UNAVAILABLE");
  }
});

test("a missing LDAP base means an unknown user only if the base names the user", async () => {
  await using slapd = await startSlapd(LDIF);
  const table = ldapTable(slapd, `url = "${slapd.url}"\nfilter = "(objectClass=person)"`);
  await using own = await startPillarbox(table.replace('base = "', "$&uid=%n,"));
  expect(await outcomeOf(own, CAROL, FIRST_PASSWORD)).toBe("OK");
  expect(await outcomeOf(own, "nobody", FIRST_PASSWORD)).toBe("AUTHENTICATIONFAILED");
  const mistyped = ldapTable(slapd, `url = "${slapd.url}"`).replace('base = "', "$&ou=poeple,");
  await using shared = await startPillarbox(mistyped);
  expect(await outcomeOf(shared, CAROL, FIRST_PASSWORD)).toBe("UNAVAILABLE");
});
