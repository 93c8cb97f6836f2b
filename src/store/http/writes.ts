export { addWebSession, removeWebSession } from "./sessions.ts";
export { addToken, removeToken, removeTokensOf } from "./tokens.ts";
export { addTraffic } from "./traffic.ts";
