import type { Config } from "../../config/schema.ts";
import { worksWithScram } from "../passwords.ts";
import type { Directory, Entry } from "./directory.ts";

/** `[users]` */
export function openConfigUsers({ users }: Config): Directory {
  let allowsScram: boolean | undefined;
  return {
    async find(name: string): Promise<Entry | undefined> {
      const user = users.get(name);
      if (!user) return undefined;
      const quota = { bytes: user.quota, messages: user.quota_messages };
      return { name, quota, secret: user.password, disabled: user.disabled === true };
    },
    list: async () => [...users.keys()],
    allowsScram(): boolean {
      allowsScram ??= users
        .values()
        .every((user) => user.disabled || worksWithScram(user.password));
      return allowsScram;
    },
  };
}
