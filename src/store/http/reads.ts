export { summarizeQueue } from "../queue/summary.ts";
export { listWebSessions, readWebSession } from "./sessions.ts";
export { listTokens, readToken } from "./tokens.ts";
export { listTraffic } from "./traffic.ts";
