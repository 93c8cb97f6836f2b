export { summarizeQueue } from "../queue/summary.ts";
export { readWebSession } from "./sessions.ts";
export { listTokens, readToken } from "./tokens.ts";
export { listTraffic } from "./traffic.ts";
