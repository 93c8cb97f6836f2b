import type { Service } from "../net/service.ts";
import type { ManageSieveDependencies } from "./commands.ts";

export function createManageSieveService(dependencies: ManageSieveDependencies): Service {
  return {
    // Loaded on first use: most servers never speak it.
    serve: async (client) => (await import("./session.ts")).serve(dependencies, client),
    busyReply: 'BYE (TRYLATER) "Too many connections, try again later"\r\n',
  };
}
