// Dovecot's passwd-file: `user:password:uid:gid:gecos:home:shell:extra fields`.
import type { DirectorySettings } from "../../config/sections/directories.ts";
import { parseStoredPassword } from "../../config/stored-password.ts";
import { errorText } from "../../log/logger.ts";
import type { Line } from "../../tables/text-file.ts";
import { worksWithScram } from "../schemes/scram-keys.ts";
import { watchAccountFile } from "./account-file.ts";
import { accountName, type Directory, type DirectoryContext, type Entry } from "./directory.ts";
import { splitField, toEntry, toFields } from "./fields.ts";

const EXTRA_FIELDS_AT = 7;

interface Content {
  /** An error stands for a user whose line is wrong, so that their mail waits. */
  readonly users: Map<string, Entry | Error>;
  readonly problems: string[];
}

function parseLines(lines: Line[], { config }: DirectoryContext, scheme: string): Content {
  const { users, problems }: Content = { users: new Map(), problems: [] };
  for (const { text, rule } of lines) {
    const columns = text.split(":");
    const name = accountName(columns[0] ?? "", config);
    if (!name || users.has(name)) {
      const problem = name ? `${name} is on an earlier line too` : "expected user:password";
      problems.push(`${rule}: ${problem}; this line is not used`);
      continue;
    }
    const extra = columns.slice(EXTRA_FIELDS_AT).join(":").split(/\s+/).map(splitField);
    try {
      const entry = toEntry(name, toFields([["password", columns[1]], ...extra]), config, scheme);
      users.set(name, entry);
      if (entry.secret && !entry.disabled && !parseStoredPassword(entry.secret)) {
        problems.push(`${rule}: the password is damaged, too costly, or in an unknown scheme`);
      }
    } catch (error) {
      users.set(name, new Error(`${rule}: ${errorText(error)}`));
      problems.push(`${rule}: ${errorText(error)}`);
    }
  }
  return { users, problems };
}

export async function openPasswdFile(
  { path, default_scheme }: DirectorySettings<"passwd-file">,
  context: DirectoryContext,
): Promise<Directory> {
  let allowsScram = false;
  const read = await watchAccountFile(path, context, (lines) => {
    const content = parseLines(lines, context, default_scheme);
    for (const problem of content.problems) context.warn(problem);
    allowsScram = content.users
      .values()
      .every((user) => user instanceof Error || user.disabled || worksWithScram(user.secret));
    return content;
  });
  return {
    async find(name: string): Promise<Entry | undefined> {
      const user = (await read()).users.get(name);
      if (user instanceof Error) throw user;
      return user;
    },
    list: async () => [...(await read()).users.keys()],
    problems: async () => (await read()).problems,
    allowsScram(): boolean {
      // The answer cannot wait for the disk, so a change shows on the next connection.
      read().catch(() => {});
      return allowsScram;
    },
  };
}
