// Debian's OpenLDAP server, run from a scratch folder on loopback.
import { mkdirSync, writeFileSync } from "node:fs";
import { issueCertificate } from "./certificates.ts";
import { startDaemon } from "./daemon.ts";
import { freePorts, run, serverFolder } from "./programs.ts";

const SCHEMAS = ["core", "cosine", "inetorgperson", "nis", "misc"];

/** For `await using`. `ldif` holds entries below dc=example,dc=org. Searching needs a bind. */
export async function startSlapd(ldif = "") {
  await using stack = new AsyncDisposableStack();
  const folder = stack.use(serverFolder());
  const certificate = stack.use(await issueCertificate("ldap.example.org"));
  const ports = freePorts("ldap", "ldaps");
  const base = "dc=example,dc=org";
  const [bindDn, password] = [`cn=admin,${base}`, "ldap-secret"];
  const [url, secureUrl] = [`ldap://127.0.0.1:${ports.ldap}`, `ldaps://127.0.0.1:${ports.ldaps}`];
  const socketUrl = `ldapi://${encodeURIComponent(folder.join("socket"))}`;
  const configPath = folder.join("slapd.conf");

  mkdirSync(folder.join("data"));
  const settings = [
    ...SCHEMAS.map((name) => `include /etc/ldap/schema/${name}.schema`),
    "modulepath /usr/lib/ldap",
    "moduleload back_mdb",
    `TLSCertificateFile ${certificate.cert}`,
    `TLSCertificateKeyFile ${certificate.key}`,
    "database mdb",
    "dbnosync",
    `directory ${folder.join("data")}`,
    `suffix ${base}`,
    `rootdn ${bindDn}`,
    `rootpw ${password}`,
    "access to attrs=userPassword by anonymous auth by * none",
    "access to * by users read by anonymous auth",
  ];
  writeFileSync(configPath, `${settings.join("\n")}\n`);
  const top = `dn: ${base}\nobjectClass: domain\ndc: example\n\n`;
  writeFileSync(folder.join("ldif"), `${top}${ldif.trim().replace(/^ +/gm, "")}\n`);
  await run(["/usr/sbin/slapadd", "-q", "-f", configPath, "-l", folder.join("ldif")]);

  const urls = [url, secureUrl, socketUrl].join(" ");
  const daemon = await startDaemon({
    command: ["/usr/sbin/slapd", "-d", "none", "-f", configPath, "-h", urls],
    logPath: folder.join("log"),
    probe: () => run(["ldapwhoami", "-x", "-H", url]),
  });
  stack.use(daemon);

  const running = stack.move();
  return {
    ...daemon,
    ...{ url, secureUrl, socketUrl, base, bindDn, password, ca: certificate.ca },
    [Symbol.asyncDispose]: () => running.disposeAsync(),
  };
}
