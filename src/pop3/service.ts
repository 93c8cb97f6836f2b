import type { Service } from "../net/service.ts";
import type { Pop3Dependencies } from "./state.ts";

export function createPop3Service(dependencies: Pop3Dependencies): Service {
  return {
    // Loaded on first use: most servers never speak it.
    serve: async (client) => (await import("./conversation.ts")).serve(dependencies, client),
    busyReply: "-ERR [SYS/TEMP] Too many connections, try again later\r\n",
  };
}
