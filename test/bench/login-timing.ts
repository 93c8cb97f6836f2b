// Does a refused login take as long for a name that does not exist as for one that does?
// bun test/bench/login-timing.ts users|passwd-file|http
import { hashPassword } from "../../src/accounts/passwords.ts";
import { tryLogin } from "../accounts/support.ts";
import { scratchFolder } from "../support/folder.ts";
import { ImapClient } from "../support/imap.ts";
import { spawnServer } from "../support/process.ts";

const SAMPLES = 50;
const CROWD = 150;
const CROWD_ROUNDS = 4;

const hash = await hashPassword("correct horse");
using service = Bun.serve({
  hostname: "127.0.0.1",
  port: 0,
  async fetch(request) {
    const { action, user } = await request.json();
    if (action === "login") return Response.json({ result: "refused" });
    return Response.json({ result: user === "known@example.org" ? "found" : "unknown" });
  },
});

const user = (name: string) => `[users."${name}@example.org"]\npassword = "${hash}"\n`;
const accounts = {
  users: user("known") + user("other"),
  "passwd-file": '[[directories]]\ntype = "passwd-file"\npath = "users"',
  http: `${user("other")}[[directories]]\ntype = "http"\nurl = "${service.url}"`,
}[process.argv[2] ?? "users"];

let clients = 0;

/** Each from an address of its own, so that none waits for another's turn. */
async function timeLogin(server: Parameters<typeof ImapClient.connect>[0], name: string) {
  clients++;
  const clientIp = `127.1.${Math.floor(clients / 200)}.${1 + (clients % 200)}`;
  using client = await ImapClient.connect(server, "imap", { clientIp });
  const start = performance.now();
  const reply = await tryLogin(client, name, "wrong");
  if (!reply.includes("AUTHENTICATIONFAILED")) throw new Error(reply);
  return performance.now() - start;
}

/** On a new server. Unknown names go first in every other round. */
async function compare(
  title: string,
  delay: string,
  rounds: number,
  round: (time: (name: string) => Promise<number>, names: string[]) => Promise<void>,
) {
  using folder = scratchFolder();
  await Bun.write(folder.join("users"), `known:${hash}\nother:${hash}\n`);
  await Bun.write(
    folder.join("config.toml"),
    `hostname = "mail.example.org"\ndomains = ["example.org"]\nlisten.imap = "127.0.0.1:0"
    dns.servers = ["127.0.0.1:9"]\nlogin.failure_delay = "${delay}"
    aliases."postmaster@example.org" = ["other@example.org"]\n${accounts}`,
  );
  await using server = await spawnServer(folder.join("config.toml"));
  const times = { known: [], unknown: [], other: [] };
  const time = (name: string) => {
    // Attempts at one name are checked in turn, so the crowd has many.
    times[name].push(timeLogin(server, name === "other" ? `other${clients}` : name));
    return times[name].at(-1);
  };
  for (let index = 0; index < rounds; index++) {
    await round(time, index % 2 ? ["unknown", "known"] : ["known", "unknown"]);
  }
  const describe = async (name: string) => {
    const sorted: number[] = (await Promise.all(times[name])).sort((a, b) => a - b);
    const [low, median, high] = [0.25, 0.5, 0.75].map((part) =>
      sorted[Math.floor(part * sorted.length)].toFixed(1),
    );
    return `${name} ${median} ms (quartiles ${low} and ${high})`;
  };
  console.log(`${title}: ${await describe("known")}, ${await describe("unknown")}`);
}

await compare("no delay", "0", SAMPLES, async (time, names) => {
  for (const name of names) await time(name);
});

await compare("the usual delay", "2s", SAMPLES, async (time, names) => {
  for (const name of names) {
    void time(name);
    await Bun.sleep(80);
  }
});

await compare(`behind ${CROWD} other hashes`, "2s", CROWD_ROUNDS, async (time, names) => {
  const crowd = Array.from({ length: CROWD }, () => time("other"));
  await Bun.sleep(300);
  await Promise.all([...crowd, ...names.map(time)]);
});
