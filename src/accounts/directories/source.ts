import type { DirectorySettings } from "../../config/sections/directories.ts";
import { errorText } from "../../log/logger.ts";
import { type Directory, type DirectoryContext, DirectoryError } from "./directory.ts";

/** Each kind is loaded only where it is used. Reads and checks files, but connects to nothing. */
export async function openDirectory(
  settings: DirectorySettings,
  context: DirectoryContext,
): Promise<Directory> {
  switch (settings.type) {
    case "passwd-file":
      return (await import("./passwd-file.ts")).openPasswdFile(settings, context);
    case "sqlite":
    case "postgres":
    case "mysql":
      return (await import("./sql.ts")).openSql(settings, context);
    case "ldap":
      return (await import("./ldap.ts")).openLdap(settings, context);
    case "system":
      return (await import("./system.ts")).openSystemAccounts(settings, context);
    case "deny":
      return (await import("./deny-list.ts")).openDenyList(settings, context);
    case "checkpassword":
      return (await import("./checkpassword.ts")).openCheckpassword(settings, context);
    case "http":
      return (await import("./http.ts")).openHttp(settings, context);
  }
}

/** More questions than this at once are put off, so that a slow directory cannot fill memory. */
const MAX_QUESTIONS = 500;

/** One directory of the config: opened on first use, and closed once its questions are answered. */
export class Source {
  /** Present once it is open. */
  directory?: Directory;
  private opening?: Promise<Directory>;
  private questions = 0;
  private retired = false;

  constructor(
    /** `file:line` */
    readonly rule: string,
    private readonly open: () => Promise<Directory>,
  ) {}

  /** Throws what is wrong with the settings or their files. The next use tries again. */
  async load(): Promise<Directory> {
    this.opening ??= this.open();
    try {
      this.directory = await this.opening;
      return this.directory;
    } catch (error) {
      this.opening = undefined;
      throw error;
    }
  }

  /** Throws only DirectoryErrors. */
  async ask<Answer>(question: (directory: Directory) => Promise<Answer> | Answer): Promise<Answer> {
    if (this.questions >= MAX_QUESTIONS) throw new DirectoryError(this.rule, "it is too busy");
    this.questions++;
    try {
      return await question(await this.load());
    } catch (error) {
      throw new DirectoryError(this.rule, errorText(error));
    } finally {
      this.questions--;
      if (this.retired) await this.close();
    }
  }

  async close(): Promise<void> {
    this.retired = true;
    if (this.questions > 0) return;
    const { opening } = this;
    this.opening = undefined;
    await opening?.then((directory) => directory.close?.()).catch(() => {});
  }
}
