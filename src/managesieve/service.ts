import { Mutex } from "../base/mutex.ts";
import type { Service } from "../net/service.ts";
import type { ManageSieveDependencies } from "./commands.ts";

export function createManageSieveService(dependencies: ManageSieveDependencies): Service {
  const compiling = new Mutex();
  return {
    // Loaded on first use: most servers never speak it.
    serve: async (client) => (await import("./session.ts")).serve(dependencies, compiling, client),
    busyReply: 'BYE (TRYLATER) "Too many connections, try again later"\r\n',
  };
}
