import type { Command } from "./command.ts";

/** Each is loaded only when it is asked for. */
export const COMMANDS: Readonly<Record<string, () => Promise<{ command: Command }>>> = {
  serve: () => import("./commands/serve.ts"),
  "config check": () => import("./commands/config-check.ts"),
  "user add": () => import("./commands/user-add.ts"),
  "user list": () => import("./commands/user-list.ts"),
  "user passwd": () => import("./commands/user-passwd.ts"),
  "user remove": () => import("./commands/user-remove.ts"),
  "user quota": () => import("./commands/user-quota.ts"),
  "user undelete": () => import("./commands/user-undelete.ts"),
  "store purge": () => import("./commands/store-purge.ts"),
  "app-password add": () => import("./commands/app-password-add.ts"),
  "app-password list": () => import("./commands/app-password-list.ts"),
  "app-password remove": () => import("./commands/app-password-remove.ts"),
  "hash-password": () => import("./commands/hash-password.ts"),
  "dkim show": () => import("./commands/dkim-show.ts"),
  sendmail: () => import("./commands/sendmail.ts"),
  trace: () => import("./commands/trace.ts"),
  "queue list": () => import("./commands/queue-list.ts"),
  "queue show": () => import("./commands/queue-show.ts"),
  "queue hold": () => import("./commands/queue-hold.ts"),
  "queue release": () => import("./commands/queue-release.ts"),
  "queue requeue": () => import("./commands/queue-requeue.ts"),
  "queue delete": () => import("./commands/queue-delete.ts"),
  "queue flush": () => import("./commands/queue-flush.ts"),
  "search rebuild": () => import("./commands/search-rebuild.ts"),
};
