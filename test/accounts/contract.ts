// What every kind of directory must do, seen through the wire of a server in a process of its own.
import { afterAll, beforeAll, describe, expect, test } from "bun:test";
import { writeFileSync } from "node:fs";
import { testConfig } from "../support/config.ts";
import { newStoreUrl } from "../support/engine.ts";
import { scratchFolder } from "../support/folder.ts";
import { ImapClient } from "../support/imap.ts";
import { runPillarbox, spawnServer } from "../support/process.ts";
import { sendMail } from "../support/smtp.ts";
import { eventually } from "../support/wait.ts";
import { tryLogin } from "./support.ts";

export const CAROL = "carol@example.org";
export const FIRST_PASSWORD = "carol's pässword";

/** A directory that has carol, with FIRST_PASSWORD and perhaps a quota of 1 MB. */
export interface Specimen {
  toml: string;
  setPassword(password: string): unknown;
  /** Makes it unable to answer, and returns what undoes that. */
  takeDown?(): Promise<() => unknown> | (() => unknown);
  lacks?: ("quota" | "list")[];
}

type Prepare = (folder: string, stack: AsyncDisposableStack) => Promise<Specimen> | Specimen;

export function directoryContract(kind: string, prepare: Prepare) {
  describe(kind, () => {
    const stack = new AsyncDisposableStack();
    let specimen: Specimen;
    let server: Awaited<ReturnType<typeof spawnServer>>;
    let configPath: string;
    const url = newStoreUrl();
    const configure = () => {
      const settings = `login.cache_time = "0"\naliases."team@example.org" = "${CAROL}"`;
      writeFileSync(configPath, testConfig(`${settings}\n${specimen.toml}`, url));
    };
    const mailTo = (to: string) => sendMail(server.port("smtp"), { to });

    beforeAll(async () => {
      const folder = stack.use(scratchFolder());
      configPath = folder.join("config.toml");
      specimen = await prepare(folder.path, stack);
      configure();
      server = stack.use(await spawnServer(configPath));
    }, 60_000);
    afterAll(() => stack.disposeAsync(), 30_000);

    test("mail for its user arrives, and is read after a login by the bare name", async () => {
      expect(await mailTo("Carol+lists@example.org")).toStartWith("250");
      expect(await mailTo("team@example.org")).toStartWith("250");
      expect(await mailTo("nobody@example.org")).toStartWith("550 5.1.1");
      using client = await ImapClient.connect(server);
      expect(await tryLogin(client, "Carol", FIRST_PASSWORD)).toStartWith("OK");
      expect(await client.ok("SELECT INBOX")).toContain("* 2 EXISTS");
      if (specimen.lacks?.includes("quota")) return;
      expect((await client.ok("GETQUOTAROOT INBOX")).join()).toMatch(/STORAGE \d+ 1024\b/);
    });

    test("other passwords and odd names all get one refusal", async () => {
      for (const [user, password] of [
        [CAROL, "wrong"],
        [CAROL, ""],
        ["nobody", FIRST_PASSWORD],
        ["carol@example.net", FIRST_PASSWORD],
        ...["car*", "car%", "o'brien", '"(carol)\\\\"', "$HOME"].map((name) => [
          name,
          FIRST_PASSWORD,
        ]),
      ]) {
        using client = await ImapClient.connect(server);
        const reply = await tryLogin(client, user, password);
        expect(reply, user).toBe("NO [AUTHENTICATIONFAILED] Wrong user name or password");
      }
    });

    test("user list shows its user, if it can list", async () => {
      const { stdout, code } = await runPillarbox(["user", "list", "-c", configPath]);
      const listed = specimen.lacks?.includes("list") ? "" : `${CAROL}\n`;
      expect([code, stdout]).toEqual([0, `alice@example.org\nbob@example.org\n${listed}`]);
    });

    test("a reload ends its user's connections only once the password has changed", async () => {
      using client = await ImapClient.connect(server);
      expect(await tryLogin(client, CAROL, FIRST_PASSWORD)).toStartWith("OK");
      server.child.kill("SIGHUP");
      await eventually(() => server.logs.some(({ msg }) => /reloaded/.test(msg)), "the reload");
      expect(await mailTo(CAROL)).toStartWith("250");
      await client.dialog("C: a IDLE\nS: + …");

      await specimen.setPassword("second");
      configure();
      server.child.kill("SIGHUP");
      await client.dialog("S: * BYE The account has changed…");
      using again = await ImapClient.connect(server);
      expect(await tryLogin(again, CAROL, FIRST_PASSWORD)).toStartWith("NO [AUTHENTICATIONFAILED]");
      expect(await tryLogin(again, CAROL, "second")).toStartWith("OK");
    });

    test("while it is down, mail and logins are put off", async () => {
      const bringBack = await specimen.takeDown?.();
      if (bringBack) {
        await eventually(async () => (await mailTo(CAROL)).startsWith("451"));
        expect(await mailTo("team@example.org")).toStartWith("451 4.3.0");
        expect(await mailTo("alice@example.org")).toStartWith("250");
        using client = await ImapClient.connect(server);
        expect(await tryLogin(client, CAROL, "second")).toStartWith("NO [UNAVAILABLE]");
        await bringBack();
      }
      await eventually(async () => (await mailTo(CAROL)).startsWith("250"), "recovery", 30_000);
      const log = JSON.stringify(server.logs);
      expect(log).not.toMatch(/pässword|-secret|unexpected error/);
    }, 60_000);
  });
}
